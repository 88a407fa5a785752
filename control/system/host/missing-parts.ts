import { Codec, defaultCodecs } from '../../../core/volume/index.js';
import { checkRawSockets } from '../../../core/protocols/wire/raw-socket.js';
import { hasAddon, native } from '../../../core/runtime/native.js';
import { buildFix } from './build-tools.js';
import { hasDatagrams } from './datagram.js';

/** What could not be compiled or loaded here, what that costs, and what to do. */
export async function missingParts(): Promise<string[]> {
  const { tuned, packZstd } = defaultCodecs();
  const lacks = (codec: number): boolean => tuned && native.now.canPack(codec) !== 1;
  const fix = (name: string): string => (hasAddon ? `install it (Debian: ${name}), and restart` : 'it needs the addon');
  return [
    !hasAddon &&
      `the native addon is missing: it runs slower, discards free no space in files, a file that hangs can hold up others, and "dmstack exec" and "dmstack mount" are off; ${buildFix()}`,
    !(await checkRawSockets()) &&
      'sockets copy every byte, which is slower; unset DMSTACK_SOCKETS, or use a release of Node that CONTRIBUTING.md names',
    !hasDatagrams() && 'there are no events and no datagram socket; they need the addon',
    lacks(Codec.ZSTD) &&
      `libzstd is missing: volumes read zstd slowly${packZstd ? '' : ', and write LZ4'}; ${fix('libzstd1')}`,
    lacks(Codec.LZ4) && `liblz4 is missing: volumes compress more slowly; ${fix('liblz4-1')}`,
  ].filter((part) => typeof part === 'string');
}
