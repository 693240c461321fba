_target_: mibci.layers.heads.ridge.RidgeViews
penalties: [1, 3, 10]  # all are fitted, and averaged by their leave-one-trial-out error
sharpness: 3  # a view's share falls with this power of its error; 0 gives equal shares
fade: 20  # trials of each class at which a cohort counts half
