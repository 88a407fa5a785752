import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram } from './processes.js';

const AGAIN = 'install dmstack again, with --foreground-scripts and without --ignore-scripts or --omit=optional';

/** Why a native part was not compiled, as far as this machine shows. Our own addon needs only a C compiler. */
export function buildFix(builder: 'cc' | 'node-gyp'): string {
  const { CC = 'cc', CXX = 'c++' } = process.env;
  const needed = builder === 'cc' ? [CC] : [CC, CXX, 'make', 'python3'];
  const absent = needed.filter((program) => !findProgram(program));
  if (absent.length > 0)
    return `this machine lacks ${absent.join(', ')} (Debian: build-essential python3); install that, and then dmstack again`;
  const headers = join(process.execPath, '../../include/node');
  if (builder === 'node-gyp' && !existsSync(join(headers, 'node.h')))
    return `Node's headers are not in ${headers}, and were not downloaded; install them (Debian: libnode-dev), and then dmstack again`;
  return `the tools are here, so its build was skipped or failed; ${AGAIN}`;
}
