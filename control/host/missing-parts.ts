import { defaultCodecs } from '../../core/formats/volume/index.js';
import { checkRawSockets } from '../../core/protocols/wire/raw-socket.js';
import { hasAddon } from '../../core/runtime/native.js';
import { COMPILER_FIX, datagramsFix, hasDatagrams } from './datagram.js';

/** What could not be compiled or loaded here, what that costs, and what to do. */
export async function missingParts(): Promise<string[]> {
  const { tuned, packZstd } = defaultCodecs();
  return [
    !hasAddon &&
      `the native addon is missing: it runs slower, discards free no space in files, a file that hangs can hold up others, and "dmstack exec" is off; ${COMPILER_FIX}`,
    !(await checkRawSockets()) &&
      'sockets copy every byte, which is slower; unset DMSTACK_SOCKETS, or use a release of Node that CONTRIBUTING.md names',
    !hasDatagrams() && `unix-dgram is missing: there are no events and no datagram socket; ${datagramsFix()}`,
    tuned && !packZstd && `zstd-napi is missing: volumes read zstd, and write LZ4; ${COMPILER_FIX}`,
  ].filter((part) => typeof part === 'string');
}
