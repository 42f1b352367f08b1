"""The SQP phase, with which a solve begins if it has no Hessian."""
