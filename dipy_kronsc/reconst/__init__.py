"""From a scan to its sparse code.

`preparation`, or `kspace` for undersampled data, makes a `PreparedScan`. `one_pass`,
the paper's fit, or `two_pass`, the default, turns that into a `CodedVolume`.
"""
