import { hasAddon } from '../../core/native.js';
import { defaultCodecs } from '../../core/volume/codecs.js';
import { hasDatagrams } from '../datagram.js';

const FIX = 'install a C++ toolchain (Debian: build-essential python3), then dmstack again';

/** What could not be compiled here, and what that costs. */
export function missingParts(): string[] {
  const { tuned, packZstd } = defaultCodecs();
  const parts = [
    !hasAddon &&
      'the native addon is missing: it runs slower, discards free no space in files, and "dmstack exec" is off',
    !hasDatagrams() && 'unix-dgram is missing: there are no events, no datagram socket and no word to systemd',
    tuned && !packZstd && 'zstd-napi is missing: volumes read zstd, and write LZ4',
  ];
  return parts.flatMap((part) => (part ? `${part}; ${FIX}` : []));
}
