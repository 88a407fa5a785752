// Two daemons with one volume between them, and a load that knows what it must hold.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { expected } from './failures.js';
import { Life } from './life.js';
import { readBytes } from './site.js';
import { eventually, MiB, sleep } from './system.js';

const BLOCK = 4096;
const WRITERS = 4;
const BLOCKS_EACH = 16;

function blockOf(index, version) {
  const block = createHash('shake256', { outputLength: BLOCK }).update(`${index} ${version}`).digest();
  block.writeUInt32LE(version);
  return version === 0 ? block.fill(0) : block;
}

/** For each block, the last version that was flushed and the last that was sent. */
export class Ledger {
  #flushed = Array(WRITERS * BLOCKS_EACH).fill(0);
  #sent = [...this.#flushed];
  flushes = 0;

  /** Writes until it is stopped or fails. `ended` and `stop` resolve with the errors. */
  load(device) {
    let isStopping = false;
    const write = async (writer) => {
      for (let round = 0; !isStopping; round++) {
        const index = writer * BLOCKS_EACH + (round % BLOCKS_EACH);
        const version = ++this.#sent[index];
        await device.write(index * BLOCK, blockOf(index, version));
        await device.flush();
        this.#flushed[index] = Math.max(this.#flushed[index], version);
        this.flushes++;
      }
    };
    const ended = Promise.allSettled(Array.from({ length: WRITERS }, (_, writer) => write(writer))).then((outcomes) =>
      outcomes.flatMap(({ reason }) => reason ?? []),
    );
    return {
      ended,
      stop: () => {
        isStopping = true;
        return ended;
      },
    };
  }

  /** Resolves with what the blocks hold. */
  async verify(device) {
    const all = await readBytes(device, 0, this.#sent.length * BLOCK);
    this.#sent.forEach((sent, index) => {
      const block = all.subarray(index * BLOCK, (index + 1) * BLOCK);
      const version = block.readUInt32LE();
      assert(version >= this.#flushed[index] && version <= sent, `block ${index} has version ${version}`);
      assert(block.equals(blockOf(index, version)), `block ${index} is damaged`);
    });
    return all;
  }
}

export function untilState(site, state, name = 'data') {
  return eventually(async () => (await site.item(name))?.state === state, 60_000).catch(async () => {
    throw new Error(`${name} is not ${state}: ${JSON.stringify(await site.item(name))}\n${site.daemon.stderr}`);
  });
}

/** Resolves with the load once it has made progress. */
export async function startLoad(ledger, site) {
  const device = await site.open('data');
  await ledger.verify(device);
  const load = ledger.load(device);
  const before = ledger.flushes;
  await eventually(() => ledger.flushes >= before + 20);
  return load;
}

/** This process hears once of what it had not flushed when the volume was taken from that host. */
async function hearOfLoss(t, site) {
  const device = await site.open('data');
  await device.flush().catch(({ code }) => t.is(code, 'EIO'));
  await device.close();
}

/** `configure` gets each site and its number. Afterwards the first is the holder. */
export async function twoHosts(t, configure, Host = Life) {
  const hosts = [new Host(t), new Host(t)];
  for (const [i, host] of hosts.entries()) {
    configure(host, i);
    await host.start();
    await untilState(host, i === 0 ? 'running' : 'standby');
  }
  return hosts;
}

/** Hands the volume `data` over in every way there is. `rawDigest` gets a host. Afterwards both have stopped. */
export async function handBackAndForth(t, [a, b], rawDigest) {
  const ledger = new Ledger();
  await a.create({ above: '0 2048 linear /dev/mapper/data 2048' });
  t.is((await b.run(['status'])).status, 1);

  // Alive.
  let load = await startLoad(ledger, a);
  const above = await a.open('above');
  await b.output('takeover', 'data');
  t.is((await load.ended).length, WRITERS);
  await untilState(a, 'standby');
  expected(await t.throwsAsync(readBytes(above, 0, BLOCK)));
  await b.output('takeover', 'data');

  // Frozen with writes in flight, and woken.
  load = await startLoad(ledger, b);
  process.kill(b.daemon.pid, 'SIGSTOP');
  await sleep(100);
  await a.output('takeover', 'data');
  await untilState(a, 'running', 'above');
  const device = await a.open('data');
  const content = await ledger.verify(device);
  await a.output('dmsetup', 'suspend', 'data');
  const digest = await rawDigest(a);
  process.kill(b.daemon.pid, 'SIGCONT');
  t.is((await load.ended).length, WRITERS);
  await untilState(b, 'standby');
  t.is(await rawDigest(a), digest);
  await a.output('dmsetup', 'resume', 'data');
  t.deepEqual(await ledger.verify(device), content);

  // Killed: it gets its own volume back, and the standby does not move by itself.
  load = await startLoad(ledger, a);
  await a.restart(() => load.ended.then(() => sleep(2500)), 'SIGKILL');
  await untilState(a, 'running');
  t.is((await b.item('data')).state, 'standby');

  // Killed, and taken over meanwhile.
  load = await startLoad(ledger, a);
  await a.restart(() => load.ended.then(() => b.output('takeover', 'data')), 'SIGKILL');
  await untilState(a, 'standby');

  // Stopped.
  await hearOfLoss(t, b);
  t.deepEqual(await (await startLoad(ledger, b)).stop(), []);
  t.is((await b.daemon.kill('SIGTERM')).status, 0);
  await untilState(a, 'running');
  await hearOfLoss(t, a);
  t.deepEqual(await (await startLoad(ledger, a)).stop(), []);
  await b.start();
  await untilState(b, 'standby');
  for (const host of [b, a]) t.is((await host.daemon.kill('SIGTERM')).status, 0, host.daemon.stderr);
}

/** Of the start of a mapped device, which is all that so small a load writes to. */
export async function digestOfStart(site, name) {
  const device = await site.open(name);
  const hash = createHash('sha1');
  for (let at = 0; at < 24 * MiB; at += MiB) hash.update(await readBytes(device, at, MiB));
  await device.close();
  return hash.digest('hex');
}

export function reservingHost(uris, keys = ['0xa', '0xb']) {
  const paths = uris.map((uri, i) => `[path.sd${'ab'[i]}]\nuri = ${uri}\ntimeout = 20\n`).join('');
  const settings = 'user_friendly_names yes\npolling_interval 1\npath_grouping_policy multibus\nno_path_retry queue';
  return (host, i, volume = '[volume.data]\ndevice = mpatha\nsize = 1G\n') =>
    host.configure(paths + volume, `defaults {\n${settings}\nreservation_key ${keys[i]}\n}\n`);
}
