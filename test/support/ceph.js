// A Ceph cluster on loopback, with the pool "pool".
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { reservePorts } from './ports.js';
import { run, succeed, tempFolder } from './system.js';

export const CEPH_TOOLS = ['ceph-mon', 'ceph-osd', 'rbd'];
const RIG = fileURLToPath(new URL('../rigs/ceph-cluster', import.meta.url));
const PORTS = 50;

export async function startCeph(t, settings = {}) {
  const dir = tempFolder(t);
  const conf = join(dir, 'ceph.conf');
  const options = { env: { ...process.env, CEPH_CONF: conf, ...settings } };
  const rig = (...args) => succeed(run(RIG, args, options));
  const tool = (name) => (line) => succeed(run(name, line.split(' '), options));
  t.teardown(() => rig('down', dir));
  await rig('up', dir, String(await reservePorts(PORTS)));
  return {
    conf,
    options,
    rbd: tool('rbd'),
    ceph: tool('ceph'),
    uri: (image, more = '') => `rbd://pool/${image}?conf=${conf}${more}`,
    signalOsd: (number, signal) => process.kill(Number(readFileSync(join(dir, `run/osd.${number}.pid`))), signal),
    startOsd: (number) => rig('osd', dir, String(number)),
  };
}
