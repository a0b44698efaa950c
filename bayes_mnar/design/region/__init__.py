"""The search for the paper's kind of rule: a cuboid region of the covariates.

`cuboid` directs the search. `edges` describes a cuboid, `moment_table` makes its criterion cheap,
`search` climbs from cuboid to cuboid, and `polish` refines the winner. `enlargement` deals with a
region that is too small for its budget.
"""
