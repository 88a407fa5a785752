// A Ceph cluster on loopback, with the pool "pool".
import { readFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run, succeed, tempFolder } from './system.js';

export const CEPH_TOOLS = ['ceph-mon', 'ceph-osd', 'rbd'];
const RIG = fileURLToPath(new URL('../rigs/ceph-cluster', import.meta.url));
const PORTS = 50;

function isFree(port) {
  const server = net.createServer();
  return new Promise((resolve) =>
    server.on('error', () => resolve(false)).listen(port, '127.0.0.1', () => server.close(() => resolve(true))),
  );
}

/** Below the ports that the kernel hands out. */
async function freePorts() {
  for (;;) {
    const first = 20_000 + PORTS * Math.floor(Math.random() * 200);
    if ((await Promise.all(Array.from({ length: PORTS }, (_, i) => isFree(first + i)))).every(Boolean)) return first;
  }
}

export async function startCeph(t, settings = {}) {
  const dir = tempFolder(t);
  const conf = join(dir, 'ceph.conf');
  const options = { env: { ...process.env, CEPH_CONF: conf, ...settings } };
  const rig = (...args) => succeed(run(RIG, args, options));
  const tool = (name) => (line) => succeed(run(name, line.split(' '), options));
  t.teardown(() => rig('down', dir));
  await rig('up', dir, String(await freePorts()));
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
