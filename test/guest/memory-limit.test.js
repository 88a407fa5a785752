import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { GUEST_TOOLS, runInGuest } from '../support/guest.js';
import { tempFolder } from '../support/system.js';
import { testWith } from '../support/test-with.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const NEEDED = [
  'package.json',
  'node_modules/ini',
  'node_modules/fastest-levenshtein',
  'dist/conf',
  'dist/core',
  'dist/control/system',
  'test/guest/memory-limit.js',
];

testWith(GUEST_TOOLS, "the default budget heeds a service's limit, and that of its slice", async (t) => {
  const share = tempFolder(t);
  for (const name of NEEDED) cpSync(join(ROOT, name), join(share, name), { recursive: true, dereference: true });
  cpSync(process.execPath, join(share, 'node'), { dereference: true });
  const printed = await runInGuest(t, 'memory-limit.sh', share);
  t.deepEqual(printed.match(/^budget .*/gm), ['budget slice 210', 'budget service 140']);
});
