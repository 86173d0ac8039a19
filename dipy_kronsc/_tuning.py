"""Every tuned constant of the default fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    quiet_share: float = 0.25
    most_quiet_channels: int = 16
    checkerboard_side: int = 4
    brightness_samples: int = 6
    noise_smoothing: float = 1.5
    noise_map_rounds: int = 4
    spike_ceiling: float = 15.0
    leaking_share: float = 0.2
    band_channels: int = 4
    fewest_in_band: int = 32
    most_missing_in_volume: float = 0.25
    samples_spent: int = 12
    most_spent: float = 1 / 3
    pilot_threshold: float = 3.0
    scale_trial_voxels: int = 400
    little_missing: float = 0.15
    patch_voxels: int = 27
    tilings: int = 10
    guide_share: float = 1 / 3
    faintest_channel: float = 0.02
    most_channels: int = 48
    filtered_steps: int = 6
    longest_step: float = 2.0
    even_directions: int = 48
    most_shells: int = 3
    fewest_in_shell: int = 6
    sharpest_fibre: float = 3.0
    ratio_prior_weight: float = 0.05
    ratio_prior_centre: float = 0.5
    noise_left: float = 0.1
    artefact_weight: float = 2.4
    local_width: float = 0.5
    knee: float = 0.5
    most_gain: float = 1.0
    folds: int = 5
    trial_voxels: int = 600
    threshold: float = 0.5
    threshold_with_shifts: float = 0.8
    most_atoms_per_voxel: float = 7.6
    sampled_atoms: int = 4000
    always_allowed: int = 2000
    filtered_noise: float = 0.3
    blend_noise: float = 0.7
    data_share: float = 0.5


TUNING = Tuning()
