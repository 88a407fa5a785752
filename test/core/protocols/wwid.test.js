import test from 'ava';
import { formerWwidOf, wwidOf } from '../../../dist/core/protocols/scsi/commands/wwid.js';
import { ScriptedArray } from '../../support/scripted-target.js';
import { defaults, readBytes, Site } from '../../support/site.js';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const text = (head, words) => Buffer.concat([hex(head), Buffer.from([words.length]), Buffer.from(words)]);
const T10 = text('020100', 'Linux   scsi_debug      2000');
const BARE = '60060480000290100000533030314142';
const BY_SERIAL = 'SLinux_sixteen_letters_42';

for (const [title, names, standard, former = standard] of [
  ['a T10 id', [T10], '1Linux_scsi_debug_2000'],
  ['an EUI before a T10 id', [T10, hex('01020008 0011223344556677')], '20011223344556677'],
  ["a vendor's id", [text('020000', 'a b')], '0Linux_sixteen_letters_a_b'],
  ["a registered NAA, and not a port's", [hex('01130002 6fff  01030002 3001  01030002 5abc')], '35abc'],
  ['an extended NAA before a reserved one', [hex('01030002 7001  01030002 5abc  01030002 6def')], '36def', '37001'],
  ['the first of two unregistered NAAs', [hex('01030002 2001  01030002 3002')], '32001', '33002'],
  ['binary before ASCII', [text('020200', 'abc'), hex('01020002 0102')], '20102', '2abc'],
  ['no UTF-8', [text('030300', 'abc'), T10], '1Linux_scsi_debug_2000', '3abc'],
  ['a bare NAA number', [hex(BARE)], `3${BARE}`, BY_SERIAL],
  ['a serial number with its padding', [], 'SLinux_sixteen_letters__42', BY_SERIAL],
]) {
  test(`a WWID is spelled as scsi_id spells it: ${title}`, (t) => {
    const maker = Buffer.from('Linux   sixteen letters!');
    const naming = { maker, names: Buffer.concat(names), serial: Buffer.from('  42') };
    t.deepEqual([wwidOf(naming), formerWwidOf(naming)], [standard, former]);
  });
}

const FORMER = 'SSCRIPTEDalua_77';

/** While `isBare` is unset it has only a serial number, which is all that earlier releases made of such an array. */
async function oldArray(t, serial = '0080 0002 3737') {
  const array = await new ScriptedArray().start(t);
  array.script = ([opcode, isPage, page]) =>
    opcode === 0x12 &&
    isPage &&
    { 0x80: hex(serial), 0x83: hex(array.isBare ? `0083 0010 ${BARE}` : '0083 0000') }[page];
  return array;
}

const mapsOf = async ({ client }) => (await client.multipathd('show maps raw format "%w"')).trim();

test('[full] a stored stack keeps the WWID that its disk has had, and a new stack takes that of scsi_id', async (t) => {
  const array = await oldArray(t);
  const site = await new Site(t).configure(array.sections(1)).start();
  await site.client.create('top', `0 8 linear /dev/mapper/${FORMER} 0`);
  await (await site.open('top')).write(0, Buffer.alloc(512, 7));
  await site.daemon.kill('SIGTERM');
  array.isBare = true;
  await site.start();
  t.deepEqual([await mapsOf(site), await readBytes(await site.open('top'), 0, 512)], [FORMER, Buffer.alloc(512, 7)]);
  await site.daemon.kill('SIGTERM');
  t.is(await mapsOf(await new Site(t).configure(array.sections(1)).start()), `3${BARE}`);
});

for (const [title, wwid, line, conf, serial] of [
  ['stack.ini states', FORMER, `wwid = ${FORMER}\n`, defaults()],
  ['an alias names', FORMER, '', `multipaths {\nmultipath {\nwwid ${FORMER}\nalias old\n}\n}\n`],
  ['stack.ini gave it for want of any', 'mine', 'wwid = mine\n', defaults(), '0080 0000'],
]) {
  test(`[full] a disk keeps the WWID that ${title}`, async (t) => {
    const array = Object.assign(await oldArray(t, serial), { isBare: true });
    t.is(await mapsOf(await new Site(t).configure(array.sections(1) + line, conf).start()), wwid);
  });
}
