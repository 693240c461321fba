# For features that share a scale, as the tangent space's do. Standardising would inflate the noisy ones.
defaults: [logistic, _self_]

standardize: false
