// npm run bench -- [SECTION...]. It exits 1 if a figure misses its target.
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { isInstalled, withTeardown } from '../test/support/system.js';
import * as caching from './caching.js';
import * as ceph from './ceph.js';
import * as control from './control.js';
import * as disks from './disks.js';
import * as failover from './failover.js';
import * as packing from './packing.js';
import { plot } from './plot.js';
import { ratios } from './race.js';
import * as redundancy from './redundancy.js';
import * as sharing from './sharing.js';
import * as restart from './restart.js';
import * as snapshots from './snapshots.js';
import * as speed from './speed.js';
import * as targets from './targets.js';
import * as thin from './thin.js';
import { misses } from './tools.js';
import * as volume from './volume.js';
import * as walks from './walks.js';

const SECTIONS = {
  ...speed,
  ...disks,
  ...targets,
  ...thin,
  ...redundancy,
  ...caching,
  ...volume,
  ...packing,
  ...snapshots,
  ...sharing,
  ...walks,
  ...control,
  ...restart,
  ...failover,
  ...ceph,
};
const wanted = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SECTIONS);
const unknown = wanted.find((name) => !Object.hasOwn(SECTIONS, name));
const missing = ['fio', 'nbdkit', 'nbdcopy', 'qemu-img', 'mke2fs', 'tgtd', 'ceph-osd'].find(
  (tool) => !isInstalled(tool),
);
if (unknown || missing) {
  console.error(
    unknown
      ? `There is no section "${unknown}"; use ${Object.keys(SECTIONS).join(', ')}.`
      : `${missing} is missing; .ci/run lists the Debian packages.`,
  );
  process.exit(2);
}

console.log(`${cpus().length} x ${cpus()[0].model}, Node ${process.version}`);
for (const name of wanted) {
  console.log(`\n${name}`);
  await withTeardown(SECTIONS[name]);
}
if (process.env.BENCH_PLOT && ratios.length > 0) writeFileSync(process.env.BENCH_PLOT, plot(ratios));
if (misses.length > 0) console.log(`\nMissed: ${misses.join('; ')}`);
process.exitCode = Number(misses.length > 0);
