"""The multi-tissue ODF: a density of fibres beside grey matter and fluid."""
