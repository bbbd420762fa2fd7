"""The nuisance functions: a treatment fit, a fit for each outcome, and each question's weights."""
