"""Many runs through the sweepers and launchers of Hydra."""
