"""Finding parameters: maximum likelihood and posterior sampling."""
