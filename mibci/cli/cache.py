"""`mibci cache`: the cache of resampled recordings."""

from argparse import Namespace

from mibci.core.cache import cache_folder, cohorts_folder, entries, limit_bytes, trim


def cache(arguments: Namespace) -> None:
    """Print what the cache holds, or empty it with `--clear`."""
    cached = entries()
    megabytes = sum(entry.size for entry in cached) / 2**20
    content = f"{len(cached)} recordings, {megabytes:.0f} MB, in {cache_folder()}"
    pretrained = list(cohorts_folder().glob("*.cohort"))
    if pretrained:
        content += f", and {len(pretrained)} pre-trained models in {cohorts_folder()}"
    if arguments.clear:
        for path in pretrained:
            path.unlink(missing_ok=True)
        trim(-1)  # below any size, so that nothing is kept
        print(f"Removed {content}")
    else:
        print(f"Cached: {content}\nThe limit is {limit_bytes() / 2**30:g} GB; MIBCI_CACHE_GB sets it.")
