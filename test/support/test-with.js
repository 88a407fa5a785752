import test from 'ava';
import { isInstalled } from './system.js';
import { FULL } from './tiers.js';

const PACKAGES = {
  cc: 'build-essential',
  'ceph-mon': 'ceph-mon',
  'ceph-osd': 'ceph-osd',
  cryptsetup: 'cryptsetup-bin',
  depmod: 'kmod',
  dmstats: 'dmsetup',
  fusermount3: 'fuse3',
  kpartx: 'kpartx',
  lvm: 'lvm2',
  mke2fs: 'e2fsprogs',
  mkfifo: 'coreutils',
  multipathd: 'multipath-tools',
  nbdcopy: 'libnbd-bin',
  nbdfuse: 'libnbd-bin',
  nbdinfo: 'libnbd-bin',
  prlimit: 'util-linux',
  'qemu-img': 'qemu-utils',
  'qemu-io': 'qemu-utils',
  'qemu-nbd': 'qemu-utils',
  'qemu-system-x86_64': 'qemu-system-x86',
  rbd: 'ceph-common',
  sfdisk: 'fdisk',
  'systemd-notify': 'systemd',
  tgtd: 'tgt',
  thin_check: 'thin-provisioning-tools',
  udevadm: 'udev',
  veritysetup: 'cryptsetup-bin',
  xz: 'xz-utils',
};

const tagging = (declare) => (title, body) => declare(FULL + title, body);

/** AVA's `test`, for a file that is in the full tier as a whole. */
export const fullTest = Object.assign(tagging(test), {
  serial: tagging(test.serial),
  skip: tagging(test.skip),
  after: test.after,
});

/** A serial test of the full tier that needs Debian tools. Without them it is skipped, or under CI=true it fails. */
export function testWith(tools, title, body) {
  const missing = tools.filter((tool) => !isInstalled(tool));
  if (missing.length === 0) return fullTest.serial(title, body);
  const why = `needs ${missing.map((tool) => `${tool} (Debian package ${PACKAGES[tool] ?? tool})`).join(', ')}`;
  if (process.env.CI === 'true') return fullTest(title, (t) => t.fail(why));
  return fullTest.skip(`${title}: skipped, ${why}`, body);
}
