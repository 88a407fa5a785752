import { defaultCodecs } from '../../core/formats/volume/index.js';
import { checkRawSockets } from '../../core/protocols/wire/raw-socket.js';
import { hasAddon } from '../../core/runtime/native.js';
import { buildFix } from './build-tools.js';
import { datagramsFix, hasDatagrams } from './datagram.js';

/** What could not be compiled or loaded here, what that costs, and what to do. */
export async function missingParts(): Promise<string[]> {
  const { tuned, packZstd, description } = defaultCodecs();
  return [
    !hasAddon &&
      `the native addon is missing: it runs slower, discards free no space in files, a file that hangs can hold up others, and "dmstack exec" is off; ${buildFix('cc')}`,
    !(await checkRawSockets()) &&
      'sockets copy every byte, which is slower; unset DMSTACK_SOCKETS, or use a release of Node that CONTRIBUTING.md names',
    !hasDatagrams() && `unix-dgram is missing: there are no events and no datagram socket; ${datagramsFix()}`,
    tuned && !packZstd && `zstd-napi is missing: volumes read zstd, and write LZ4; ${buildFix('node-gyp')}`,
    tuned && description.includes('lz4js') && `lz4 is missing: volumes compress more slowly; ${buildFix('node-gyp')}`,
  ].filter((part) => typeof part === 'string');
}
