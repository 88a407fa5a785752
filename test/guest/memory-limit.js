// Runs in the guest.
import { memorySizeFor } from '../../dist/control/system/host/memory-size.js';

const bytes = memorySizeFor({ volumes: [], replayBytes: 0 });
console.log(`budget ${process.argv[2]} ${Math.round(bytes / 2 ** 20)}`);
