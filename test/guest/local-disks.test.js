// The file transport on real block devices, and on a file system that can be frozen.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { GUEST_TOOLS, runInGuest } from '../support/guest.js';
import { tempFolder } from '../support/system.js';
import { testWith } from '../support/test-with.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const NEEDED = ['package.json', 'dist/core', 'dist/native', 'test/guest/local-disks.js'];

testWith(GUEST_TOOLS, 'files and block devices behave alike on a real kernel', async (t) => {
  const share = tempFolder(t);
  for (const name of NEEDED) cpSync(join(ROOT, name), join(share, name), { recursive: true });
  cpSync(process.execPath, join(share, 'node'), { dereference: true });
  const lines = (await runInGuest(t, 'local-disks.sh', share)).split('\n').filter((line) => line.startsWith('{'));
  const expected = {
    readsFromDisk: true,
    frozenFileWaitsAlone: true,
    protectedIsReadOnly: true,
    largeSectors: true,
    belowPageCache: true,
    discards: true,
    hungReadFails: 'ENOTCONN',
    hungWriteIsInDoubt: true,
  };
  t.deepEqual(
    lines.map((line) => JSON.parse(line)),
    [expected],
  );
});
