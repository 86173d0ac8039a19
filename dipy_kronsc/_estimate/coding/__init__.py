"""One sparse code for one signal, as the model's settings ask for it."""
