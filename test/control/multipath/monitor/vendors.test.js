// Arrays without ALUA, as their pages and commands are known. Each port is a controller, and one owns the disk.
import test from 'ava';
import { Life } from '../../../support/life.js';
import { READ, ScriptedArray, SYNCHRONIZE, TEST_UNIT_READY, WRITE } from '../../../support/scripted-target.js';
import { defaults } from '../../../support/site.js';
import { eventually } from '../../../support/system.js';

const WWID = '35000000000000abc';
const sector = Buffer.alloc(512, 7);

function bytesWith(length, fields) {
  const bytes = Buffer.alloc(length);
  for (const [at, value] of Object.entries(fields))
    bytes.set(typeof value === 'number' ? [value] : Buffer.from(value), Number(at));
  return bytes;
}

/** `answer` gets each command first. A port that does not own the disk refuses its medium with `passive`. */
async function startArray(
  t,
  { vendor, product, inquiry = () => ({}), passive, pages = {}, answer = () => {} },
  ...settings
) {
  const array = Object.assign(await new ScriptedArray().start(t), { states: [0, 0], owner: 0, takeovers: [] });
  array.script = (cdb, port, { data }) => {
    const [opcode, isPage, page] = cdb;
    if (opcode === 0x12 && !isPage)
      return bytesWith(cdb[4], { 4: 91, 8: vendor.padEnd(8) + product.padEnd(16), ...(cdb[4] > 96 && inquiry(port)) });
    if (opcode === 0x12 && pages[page]) return bytesWith(200, { 1: page, ...pages[page](port, array) });
    if ([0x15, 0x55, 0x1b].includes(opcode)) {
      array.takeovers.push([cdb.toString('hex', 0, 10), Buffer.from(data)]);
      const refusal = array.refusals?.shift();
      if (!refusal) array.owner = port;
      return refusal ?? {};
    }
    if (passive && port !== array.owner && [READ, WRITE, SYNCHRONIZE, TEST_UNIT_READY].includes(opcode)) return passive;
    return answer(cdb, port, array);
  };
  const site = new Life(t);
  await site.configure(array.sections(), defaults('polling_interval 1') + settings.join('\n')).start();
  const shows = (text) =>
    eventually(async () => (await site.client.multipathd('show paths raw format "%p %T %t"')) === text).catch(
      async () => {
        throw new Error(`${await site.client.multipathd('show paths')}${site.daemon.stderr}`);
      },
    );
  return { site, array, shows };
}

const EMC = {
  vendor: 'DGC',
  product: 'VRAID',
  passive: [2, 4, 3],
  inquiry: () => ({ 4: 250, 160: 2, 163: 'CX4' }),
  pages: {
    0xc0: (port, { owner, upgrading }) => ({
      4: owner === port ? 2 : 1,
      8: port,
      27: 3,
      28: 4,
      30: 4,
      48: Number(upgrading === port),
    }),
  },
};

const RDAC = {
  vendor: 'NETAPP',
  product: 'INF-01-00',
  passive: [5, 0x94, 1],
  pages: {
    0xc9: (port, { owner }) => ({ 3: 0x2c, 4: 'vac1', 8: Number(owner === port), 9: 1 + port }),
    0xc8: () => ({ 174: 5 }),
    0xc2: (_, { mostLuns = 255 }) => ({ 15: mostLuns }),
  },
};

test('[full] emc: the passive processor is asked to trespass, and the default one gets the LUN back', async (t) => {
  const { site, array, shows } = await startArray(t, EMC);
  await shows('4 ready active\n1 ready active\n');
  t.regex(await site.output('multipath', '-ll'), /hwhandler='1 emc'/);
  t.deepEqual(array.takeovers, []);
  array.upgrading = 0;
  await shows('4 faulty failed\n2 ready active\n');
  await site.put(WWID, 0, sector);
  t.deepEqual(array.takeovers, [
    ['55000000000000001300', Buffer.from('0000000000000000220981ffff000000000000', 'hex')],
  ]);
  array.upgrading = undefined;
  await shows('4 ready active\n1 ready active\n');
  t.deepEqual([array.owner, array.takeovers.length, array.disk[0]], [0, 2, 7]);
});

test("[full] a table written by hand gives emc's arguments, and keeps them over a restart", async (t) => {
  const { site, array } = await startArray(t, EMC, 'blacklist {\ndevnode .*\n}');
  await site.create({ own: `0 2048 multipath 0 3 emc 1 1 1 1 round-robin 0 1 0 ${array.uris[1]}` });
  t.regex((await site.client.table('own'))[0].parameters, /^0 1 emc 1 1 round-robin/);
  await site.put('own', 0, sector);
  await site.restart();
  array.owner = 0;
  await site.put('own', 0, sector);
  t.deepEqual(array.takeovers, Array(2).fill(['15100000080000000000', Buffer.from('00000000220201ff', 'hex')]));
  await t.throwsAsync(site.create({ bad: '0 8 multipath 0 2 rdac 1 0 0' }), { message: /one argument too many/ });
});

for (const [mostLuns, cdb, header, lunAt] of [
  [255, '55000000000000013400', '00000000000000006c010128', 55],
  [31, '150000006e0000000000', '000000002c68', 49],
]) {
  test(`[full] rdac: a mode page moves the volume, on an array of ${mostLuns + 1} LUNs`, async (t) => {
    const { site, array, shows } = await startArray(t, RDAC);
    await shows('6 ready active\n1 ghost active\n');
    Object.assign(array, { mostLuns, refusals: Array(5).fill([5, 0x91, 0x36]) });
    await site.output('fault', 'sda', 'drop');
    await site.put(WWID, 0, sector);
    const [command, page] = array.takeovers.at(-1);
    t.deepEqual(
      [command, page.toString('hex', 0, header.length / 2), page[lunAt], array.owner],
      [cdb, header, 0x81, 1],
    );
    t.deepEqual([...page.subarray(lunAt - 10, lunAt - 5)], [2, 0, 0, 20, 2]);
    await site.output('fault', 'sda', 'clear');
    await shows('6 ready active\n1 ghost active\n');
    t.deepEqual([array.owner, array.disk[0]], [0, 7]);
  });
}

test('[full] hp_sw: the passive controller is started only to fail over, and is followed when another host did that', async (t) => {
  const { site, array, shows } = await startArray(t, { vendor: 'COMPAQ', product: 'MSA1000', passive: [2, 4, 2] });
  await shows('4 ready active\n2 ghost active\n');
  array.owner = 1;
  await site.put(WWID, 0, sector);
  await shows('2 ghost active\n4 ready active\n');
  t.deepEqual(array.takeovers, []);
  await site.output('fault', 'sdb', 'drop');
  await site.put(WWID, 512, sector);
  t.deepEqual([array.takeovers.map(([cdb]) => cdb), array.owner], [['1b000000010000000000'], 0]);
});

const overrides = (...lines) => `overrides {\n${lines.join('\n')}\n}`;
const adapter = (name) => bytesWith(64, { 3: 60, 4: [0x0a, 0x98, 0x0a, 1, 0x41], 12: name });
const ONTAP = {
  vendor: 'NETAPP',
  product: 'LUN',
  pages: { 0xc1: (port) => ({ 8: [0x0a, 0x98, 0x0a, 0, 0xc1, 0], 19: 2 * port }) },
};
const adapters =
  (...names) =>
  (cdb, port) =>
    cdb.toString('hex', 0, 10) === 'c000010a980a41800000' && adapter(names[port]);

for (const [title, kind, priorities, settings = ''] of [
  ['hds', { vendor: 'HITACHI', product: 'DF600', inquiry: (port) => ({ 44: '001B', 49: `${port}` }) }, [0, 1]],
  ['ontap over iSCSI', { ...ONTAP, answer: adapters('iswta', 'ism_sn0') }, [2, 3]],
  ['ontap through a partner', { ...ONTAP, answer: adapters('fc', 'fc') }, [4, 1]],
  ['ontap on another disk', ONTAP, [1, 1]],
  [
    'datacore',
    { vendor: 'A', product: 'B', inquiry: (port) => ({ 112: `sds${port}.lab` }) },
    [0, 1],
    overrides('prio datacore', 'prio_args preferredsds=sds1'),
  ],
  ['iet', { vendor: 'A', product: 'B' }, [20, 20], overrides('prio iet', 'prio_args preferredip=127.0.0.1')],
  ['iet elsewhere', { vendor: 'A', product: 'B' }, [10, 10], overrides('prio iet', 'prio_args preferredip=192.0.2.1')],
]) {
  test.serial(`prio ${title} gives ${priorities}`, async (t) => {
    const { site, shows } = await startArray(t, kind, settings);
    await shows(priorities.map((priority) => `${priority} ready active\n`).join(''));
    t.is(/prio \w+ is not supported/.test(site.daemon.stderr), title.includes('another'));
  });
}

test("[full] vpd_vendor shows a 3PAR's name for the disk, and purge_disconnected drops the path of an unmapped LUN", async (t) => {
  const kind = { vendor: '3PARdata', product: 'VV', pages: { 0xc0: () => ({ 4: 4, 43: 6, 44: 'db\x1b[2J' }) } };
  const { site, array } = await startArray(t, kind, overrides('purge_disconnected yes'));
  t.is(await site.client.multipathd('show maps raw format "%g"'), 'db_[2J\n');
  const { script } = array;
  array.script = (cdb, port, command) =>
    port === 1 ? array.execute({ ...command, lun: 'gone' }) : script(cdb, port, command);
  await eventually(async () => (await site.client.multipathd('show paths raw format "%m"')) === `${WWID}\n[orphan]\n`);
  array.script = script;
  await site.untilWell();
});
