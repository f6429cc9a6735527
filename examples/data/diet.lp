\ A day's food, in portions of 100 g. The figures are made up.
Minimize
 price: 0.3 oats + 0.15 milk + 0.5 beans
Subject To
 energy: 380 oats + 60 milk + 330 beans >= 2000
 protein: 13 oats + 3.4 milk + 22 beans >= 90
 calcium: 50 oats + 120 milk + 110 beans >= 900
Bounds
 oats <= 3
 milk <= 8
 beans <= 3
End
