// Failover against Linux's own iSCSI target, on a map that does not queue.
import { randomBytes } from 'node:crypto';
import { GUEST_TOOLS, startLio } from '../support/guest.js';
import { Life } from '../support/life.js';
import { defaults, readBytes } from '../support/site.js';
import { eventually, sleep } from '../support/system.js';
import { testWith } from '../support/test-with.js';

const CHUNK = 65_536;
const CHUNKS = 8;

/** Each writer has a chunk of its own, and reads it back. `stop` resolves with what they wrote last. */
function keepWriting(device) {
  let isStopping = false;
  const writers = Array.from({ length: CHUNKS }, async (_, i) => {
    for (let round = 0; ; round++) {
      const bytes = randomBytes(CHUNK);
      await device.write(i * CHUNK, bytes);
      if (round % 8 === 0) await device.flush();
      if (!bytes.equals(await readBytes(device, i * CHUNK, CHUNK))) throw new Error(`chunk ${i} reads wrongly`);
      if (isStopping) return bytes;
      await sleep(20);
    }
  });
  const all = Promise.all(writers);
  all.catch(() => {}); // `stop` reports it.
  return {
    stop: () => {
      isStopping = true;
      return all.then(Buffer.concat);
    },
  };
}

testWith(
  GUEST_TOOLS,
  'no request fails while LIO loses a port, changes its ports and gains and loses a LUN',
  async (t) => {
    const site = new Life(t);
    const { ports, tell } = await startLio(t);
    const settings = ['user_friendly_names yes', 'polling_interval 1', 'failback immediate', 'no_path_retry fail'];
    await site.configure(`[array.lio]\nportals = 127.0.0.1:${ports[0]}\ntimeout = 20\n`, defaults(...settings)).start();
    const rows = async () => (await site.client.multipathd('show paths raw format "%d %t %p"')).match(/.+\n/g) ?? [];
    // A slow port gets its name after the other.
    const first = await eventually(async () => /(\w+) active 50/.exec((await rows()).join(''))?.[1]);
    const isFirst = (row) => Number(row.startsWith(`${first} `));
    const paths = async () =>
      (await rows())
        .sort((one, other) => isFirst(other) - isFirst(one))
        .map((row) => row.replace(/^\w+ /, ''))
        .join('');
    const shows = (text) =>
      eventually(async () => (await paths()) === text).catch(async () => {
        throw new Error(`not ${text}but ${await paths()}with states ${await tell('states')}\n${site.daemon.stderr}`);
      });
    await shows('active 50\nactive 10\n');
    const device = await site.open('mpatha');
    let load = keepWriting(device);

    /** LIO can stop answering on every port when one returns that was disabled with writes in hand. */
    async function unplugWhileIdle() {
      await load.stop();
      await tell('unplug 1');
      await eventually(async () => (await site.pathStates())[first] === 'failed');
      load = keepWriting(device);
    }

    t.teardown(() => load.stop().catch(() => {}));

    async function disturb() {
      await unplugWhileIdle();
      await tell('alua 2 transitioning; sleep 2; alua 2 optimized; alua 1 standby; plug 1');
      await shows('active 1\nactive 50\n');

      // The map is still being reloaded, and activates the group that it chose. No host can tell that from a newer change.
      await sleep(1000);
      await tell('alua 2 transitioning; alua 1 optimized; alua 2 standby');
      await shows('active 50\nactive 1\n');
      await sleep(2000);
      t.is(await tell('states'), '0 2');

      await unplugWhileIdle();
      await eventually(async () => (await tell('states')).endsWith(' 0'));
      await tell('plug 1');
      await site.untilWell();

      await tell('truncate -s 8M /tmp/more; losetup /dev/loop1 /tmp/more; more=$disk/../more; mkdir $more');
      await tell('echo udev_path=/dev/loop1 > $more/control; echo 1 > $more/enable');
      await tell(
        'for n in 1 2; do mkdir $target/tpgt_$n/lun/lun_300; ln -s $more $target/tpgt_$n/lun/lun_300/more; done',
      );
      t.regex(await site.output('discover', `127.0.0.1:${ports[0]}`), /array\/300\n/);
      await eventually(async () => (await site.names()).includes('mpathb'));
      await site.put('mpathb', 0, randomBytes(CHUNK));
      await tell('for n in 1 2; do rm $target/tpgt_$n/lun/lun_300/more; rmdir $target/tpgt_$n/lun/lun_300; done');
      await eventually(async () => !(await site.names()).includes('mpathb'));
    }
    await disturb();
    const written = await load.stop();
    await site.restart();
    t.true(await site.holds('mpatha', 0, written));
  },
);
