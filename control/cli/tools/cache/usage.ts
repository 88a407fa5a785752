export const USAGE = `Usage: dmstack cache check [-q] [--super-block-only] [--skip-mappings] [--skip-hints] [--skip-discards]
                           [--ignore-non-fatal-errors] [--clear-needs-check-flag] [--json] METADATA
       dmstack cache dump [-r] [-o FILE] METADATA
       dmstack cache restore [--metadata-version 1|2] [--omit-clean-shutdown] [--force] -i INPUT -o OUTPUT
       dmstack cache repair [--force] -i INPUT -o OUTPUT
       dmstack cache writeback --metadata-device METADATA --origin-device ORIGIN --fast-device FAST [--no-metadata-update]
                               [--list-failed-blocks] [--buffer-size-meg N] [--origin-device-offset SECTORS] [--fast-device-offset SECTORS]
       dmstack cache metadata-size --nr-blocks N | --block-size SECTORS --device-size SECTORS [--max-hint-width BYTES]

  check          Verify the arrays and every reference count. It exits 1 if anything is wrong.
  dump           Print the mappings and hints as XML. -r prints what can be saved of damaged metadata.
  restore        Write metadata from the XML of a dump. OUTPUT must exist. INPUT may be "-".
  repair         Write new metadata from what can be saved of INPUT, and list what cannot.
  writeback      Copy the dirty blocks to the origin, and mark them clean. It exits 1 if any could not be copied.
  metadata-size  Estimate the metadata that a fast device of that size needs.

Each device is a file or URI. Those of a cache that runs are refused.

Example: dmstack cache writeback --metadata-device meta.img --fast-device ssd.img --origin-device disk.img
`;
