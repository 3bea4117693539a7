# dx/dt as a sum of a few terms, chosen by stepwise regression, as with model=ode.
# sirl_torch.SparseTerms describes each key.
_target_: sirl_torch.SparseTerms
passes: 5
negligible_error: 0.001
simplest_terms: 500
most_candidates: 12000
most_terms: 40
steps_per_term: 8
penalty: 4.0
penalty_per_complexity: 4.0
prior_deviation: 5.0
runners_up: 4
folds: 4
most_steps: 4000
