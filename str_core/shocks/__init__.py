"""The search for shocks: spikes, steps, shocks that fade, slides, and halts."""
