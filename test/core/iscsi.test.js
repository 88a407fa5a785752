import test from 'ava';
import { systemClock } from '../../dist/core/environment.js';
import { endpointFor } from '../../dist/core/transports/endpoints.js';
import { wwidOf } from '../../dist/core/transports/iscsi/inquiry.js';
import { NON_OPTIMIZED, OPTIMIZED, ScriptedArray } from '../support/scripted-target.js';
import { defaults, openNbd as openDisk, readBytes, Site } from '../support/site.js';
import { eventually, sleep } from '../support/system.js';

const [READ, WRITE, SYNCHRONIZE, SET_GROUPS] = [0x88, 0x8a, 0x35, 0xa4];
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const sections = (array) => array.uris.map((uri, i) => `[path.sd${'ab'[i]}]\nuri = ${uri}\n`).join('');

test('the WWID is spelled as scsi_id spells it', (t) => {
  const named = { vendor: 'Linux', product: 'scsi_debug', serial: '42' };
  const t10 = Buffer.concat([hex('0201001c'), Buffer.from('Linux   scsi_debug      2000')]);
  t.is(wwidOf(t10, named), '1Linux_scsi_debug_2000');
  t.is(wwidOf(Buffer.concat([t10, hex('01020008 0011223344556677')]), named), '20011223344556677');
  t.is(
    wwidOf(hex('01130008 6fffffffffffffff  01030008 3000000000000001  01030008 5000000000000abc'), named),
    '35000000000000abc',
  );
  t.is(wwidOf(Buffer.alloc(0), named), 'SLinux_scsi_debug_42');
});

test('sense data is sorted into this disk, this path, and try again', async (t) => {
  const array = await new ScriptedArray().start(t);
  const cases = [
    [[3, 0x11, 0], 'ENODATA'],
    [[7, 0x27, 7], 'ENOSPC'],
    [[7, 0x27, 0], 'EROFS'],
    [[4, 0x44, 0], 'EIO'],
    [[2, 4, 0x0c], 'EIO'],
    [[5, 0x25, 0], 'ENOTCONN'],
    [[6, 0x29, 0], 'ENOTCONN'],
    [[6, 0x2a, 6]],
    [[2, 4, 0x0a]],
    [[11, 0x47, 0]],
  ];
  for (const [sense, code] of cases) {
    const disk = await openDisk(t, array.uris[0]);
    const answers = [sense, sense];
    array.script = ([opcode]) => opcode === READ && answers.pop();
    t.is(
      await readBytes(disk, 0, 512).then(
        () => undefined,
        (error) => error.code,
      ),
      code,
      String(sense),
    );
  }
});

test('a disk without SYNCHRONIZE CACHE gets its writes with FUA', async (t) => {
  const array = await new ScriptedArray().start(t);
  const flags = [];
  array.script = ([opcode, flag]) =>
    opcode === SYNCHRONIZE ? [5, 0x20, 0] : void (opcode === WRITE && flags.push(flag));
  const disk = await openDisk(t, array.uris[0]);
  for (let round = 0; round < 2; round++) await disk.write(0, Buffer.alloc(512)).then(() => disk.flush());
  t.deepEqual(flags, [0, 8]);
});

test('a refusal names the command and its cause', async (t) => {
  const array = await new ScriptedArray().start(t);
  const disk = await openDisk(t, array.uris[0]);
  for (const [sense, cause] of [
    [[2, 4, 0x0c], 'the array has made this port unavailable (sense 02/04/0c)'],
    [[3, 0x11, 0], 'the medium is damaged (sense 03/11/00)'],
    [[9, 0x80, 1], 'the disk reports a fault (sense 09/80/01)'],
  ]) {
    array.script = ([opcode]) => opcode === READ && sense;
    await t.throwsAsync(readBytes(disk, 0, 512), { message: `READ failed: ${cause}` });
  }
});

test('a write that times out is in doubt until its abort is confirmed, and the next login reinstates the session', async (t) => {
  const array = await new ScriptedArray().start(t);
  array.script = ([opcode]) => opcode === WRITE && 'hang';
  const [endpoint, options] = [
    endpointFor(array.uris[0], '/'),
    { clock: systemClock, timeoutMs: () => 1500, onLost() {} },
  ];
  const { settled } = await t.throwsAsync((await endpoint.connect(options)).write(0, Buffer.alloc(512)), {
    code: 'ETIMEDOUT',
  });
  await eventually(() => array.aborts.length === 1);
  t.is(await Promise.race([settled, sleep(100, 'in doubt')]), 'in doubt');
  array.aborts[0]();
  await Promise.all([settled, sleep(100)]);
  await (await endpoint.connect(options)).close();
  t.deepEqual(array.logins, [array.logins[0], array.logins[0]]);
});

test.serial('ALUA gives priorities, shows standby as ghost, and activates a group with retries', async (t) => {
  const [site, array] = [new Site(t), await new ScriptedArray().start(t)];
  const settings = [
    'path_grouping_policy group_by_prio',
    'prio rdac',
    'path_checker emc_clariion',
    'polling_interval 1',
    'features "4 pg_init_retries 3 pg_init_delay_msecs 30"',
  ];
  await site.configure(sections(array), defaults(...settings)).start();
  t.regex(
    await site.output('multipath', '-ll'),
    /SCRIPTED,alua\n.*hwhandler='1 alua'.*\n.*prio=50 status=active\n.* sda .* active ready .*\n.*prio=1 status=enabled\n.* sdb .* active ghost /,
  );
  const device = await site.open('35000000000000abc');
  let attempts = 0;
  array.script = ([opcode]) => opcode === SET_GROUPS && ++attempts < 3 && [2, 4, 0x0a];
  await site.output('fault', 'sda', 'drop');
  await device.write(0, Buffer.alloc(512, 7));
  t.deepEqual([attempts, array.states[1], array.disk[0]], [3, OPTIMIZED, 7]);
  array.states[0] = NON_OPTIMIZED;
  await site.output('fault', 'sda', 'clear');
  await eventually(
    async () => (await site.client.multipathd('show paths raw format "%p %T"')) === '10 ready\n50 ready\n',
  );
});
