"""The estimators that ELM is compared with. All but the quadrature average independent weights."""
