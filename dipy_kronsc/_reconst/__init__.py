"""The DIPY model and fit, thin over the layers below, and the saved fit."""
