\ No diet has this much protein on this budget.
Minimize
 cost: 2 beans + rice
Subject To
 protein: 3 beans + rice >= 20
 budget: 2 beans + rice <= 10
End
