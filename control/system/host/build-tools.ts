import { nativeFolder, nativeObstacle } from '../../../core/runtime/native.js';

const PACKAGES = '(Debian: gcc libc6-dev)';
const THEN = 'and dmstack compiles what it needs at its next start';

/** Why a native part is missing, and what to do about that. */
export function buildFix(): string {
  switch (nativeObstacle?.kind) {
    case 'no compiler':
      return `this machine lacks ${nativeObstacle.compiler}; install a C compiler ${PACKAGES}, ${THEN}`;
    case 'build failed':
      return `${nativeObstacle.compiler} failed, and said why above; install the headers of the C library and of Linux ${PACKAGES}, or name another compiler in CC, ${THEN}`;
    case 'no place':
      return `code can be written and run in none of ${nativeObstacle.places.join(', ')}; set XDG_CACHE_HOME to a folder of yours that allows both, ${THEN}`;
    case 'refused':
      return `it cannot be loaded: ${nativeObstacle.cause}`;
    default:
      return `remove ${nativeFolder}, ${THEN}`;
  }
}
