"""Operations on tensors, and on the numpy arrays that mirror them."""
