NAME plan
OBJSENSE
    MAX
ROWS
 N profit
 L wood
 L labour
 L paint
COLUMNS
    chairs profit 3 wood 1
    chairs labour 3
    tables profit 5 paint 2
    tables labour 2
RHS
    rhs wood 4 labour 18
    rhs paint 12 profit 10
ENDATA
