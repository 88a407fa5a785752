import { freePort } from './ports.js';
import { eventually, run, start, succeed } from './system.js';

export const IQN = 'iqn.2026-01.test:array';

/** Debian's tgtd on loopback, with two portals and one LUN for each `[image, block size]`. */
export async function startTgt(site, disks, host = '127.0.0.1', daemonEnv = {}) {
  const ports = [await freePort(), await freePort()];
  const options = { env: { ...process.env, TGT_IPC_SOCKET: site.file('tgt') } };
  const daemon = start('tgtd', ['-f', '--iscsi', ports.map((port) => `portal=${host}:${port}`).join()], {
    env: { ...options.env, ...daemonEnv },
  });
  site.t.teardown(() => daemon.kill());
  const admin = (line) => run('tgtadm', ['--lld', 'iscsi', ...line.split(' ')], options);
  await eventually(async () => !daemon.running || (await admin(`-m target -o new -t 1 -T ${IQN}`)).status === 0);
  for (const [i, [image, blockSize]] of disks.entries()) {
    await succeed(admin(`-m logicalunit -o new -t 1 -l ${i + 1} -b ${image} --blocksize ${blockSize}`));
    await succeed(admin(`-m logicalunit -o update -t 1 -l ${i + 1} --params thin_provisioning=1`));
  }
  await succeed(admin('-m target -o bind -t 1 -I ALL'));
  const uri = (portal, lun, login = '') => `iscsi://${login}${host}:${ports[portal]}/${IQN}/${lun}`;
  return { daemon, ports, uri, admin: (line) => succeed(admin(line)) };
}
