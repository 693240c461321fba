_target_: mibci.layers.heads.blend.Blend
C: 0.05  # the logistic regression's inverse penalty
lda_weight: 0.25  # the factor on the LDA's logits
lda_limit: 0.5  # the most that the LDA can add to a logit
