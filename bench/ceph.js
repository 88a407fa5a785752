import { startCeph } from '../test/support/ceph.js';
import { Ledger, reservingHost, startLoad, twoHosts, untilState } from '../test/support/handover.js';
import { volumeOn } from '../test/support/life.js';
import { Site } from '../test/support/site.js';
import { MiB } from '../test/support/system.js';
import { startTgt } from '../test/support/tgt.js';
import { FILE_BYTES, fioRun, MIXED_CONTENT, ours, qemuNbd, race, raceAll, WORK } from './race.js';
import { fio, report } from './tools.js';

const TAKEOVERS = 4;

export async function rbd(t) {
  const ceph = await startCeph(t);
  const site = new Site(t);
  // Two servers on one image would pass its lock back and forth.
  await ceph.rbd(`create --size ${FILE_BYTES}B --image-feature layering pool/bare`);
  await ceph.rbd('create --size 1G pool/volume');
  await site.configure(`[volume.data]\ndevice = ${ceph.uri('volume')}\nsize = ${FILE_BYTES}\n`).start();
  await site.client.create('bare', `0 ${FILE_BYTES / 512} linear ${ceph.uri('bare')} 0`);
  const peer = await qemuNbd(site, '--format=raw', '--cache=none', `rbd:pool/bare:conf=${ceph.conf}`);
  const bare = ours(site, 'bare');
  await fio(bare.uri, WORK['1 MiB write, depth 8']);
  await raceAll('rbd, against qemu-nbd', bare, peer, [1, 1, 0, 1, 1]);
  const write = `${WORK['4 KiB random write, depth 32']} ${MIXED_CONTENT} --end_fsync=1`;
  await race(
    'a volume, against the bare image: 4 KiB random write',
    10,
    fioRun(ours(site, 'data'), write),
    fioRun(bare, write),
  );
}

/** From the command until it returns, with the holder frozen under load. */
async function slowestTakeover(t, configure) {
  const hosts = await twoHosts(t, configure);
  const ledger = new Ledger();
  let slowest = 0;
  for (let round = 0; round < TAKEOVERS; round++, hosts.reverse()) {
    const [holder, standby] = hosts;
    const load = await startLoad(ledger, holder);
    process.kill(holder.daemon.pid, 'SIGSTOP');
    const began = performance.now();
    await standby.output('takeover', 'data');
    slowest = Math.max(slowest, performance.now() - began);
    process.kill(holder.daemon.pid, 'SIGCONT');
    await load.ended;
    await untilState(holder, 'standby');
  }
  return slowest / 1000;
}

export async function takeover(t) {
  const ceph = await startCeph(t);
  const site = new Site(t);
  await ceph.rbd('create --size 1G pool/volume');
  const onCeph = await slowestTakeover(t, (host) => host.configure(volumeOn(ceph.uri('volume'))));
  report(`takeover on Ceph, worst of ${TAKEOVERS}`, onCeph, 's', { atMost: 5 });
  const tgt = await startTgt(site, [[site.image('lun.img', 1024 * MiB), 512]]);
  const onTgt = await slowestTakeover(t, reservingHost([tgt.uri(0, 1), tgt.uri(1, 1)]));
  report(`takeover on tgt, worst of ${TAKEOVERS}`, onTgt, 's', { atMost: 5 });
}
