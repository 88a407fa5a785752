import test from 'ava';
import fc from 'fast-check';
import { Stride } from '../../../dist/core/protocols/initiator/splitting.js';
import { Life } from '../../support/life.js';
import { DEALLOCATE, memoryDisk, ScriptedNvmePort } from '../../support/scripted-nvme.js';
import { ScriptedArray } from '../../support/scripted-target.js';
import { openNbd } from '../../support/site.js';
import { MiB, run, succeed } from '../../support/system.js';
import { testWith } from '../../support/test-with.js';

const UNMAP = 0x42;
const SAME_16 = 0x93;
const SAME_10 = 0x41;
const page = (code, body) => Buffer.from([0, code, 0, body.length, ...body]);

test('the steps of a range cover just that range, and cut no page that one step could hold', async (t) => {
  const sectors = (min, max) => fc.integer({ min, max }).map((count) => 512 * count);
  const sizes = [sectors(0, 1e5), sectors(1, 1e5), sectors(500, 4e4), sectors(1, 3e4), sectors(0, 4e4)];
  const check = fc.asyncProperty(...sizes, fc.boolean(), async (offset, length, most, bytes, first, isSlow) => {
    let now = 0;
    const options = { clock: { now: () => (now += isSlow ? 500 : 0) }, timeoutMs: () => 1000 };
    let reached = offset;
    await new Stride(options, most, 512, { bytes, offset: first }).over(offset, length, async (start, part) => {
      t.true(start === reached && part > 0 && part <= most && part % 512 === 0);
      t.true(start === offset || bytes > most || (start - first) % bytes === 0);
      reached += part;
    });
    t.is(reached, offset + length);
  });
  await fc.assert(check, { seed: 1, numRuns: 300 });
});

/** `sent` gets the opcode, first block and length of each command that it carried out. */
async function thinArray(t, { bits, unmap = 0, same = 0, granularity = 0, alignment = 0, refuses = [] }) {
  const array = await new ScriptedArray().start(t);
  const sent = [];
  const limits = Buffer.alloc(60);
  for (const [at, value] of Object.entries({ 16: unmap, 20: 1, 24: granularity, 28: alignment, 36: same }))
    limits.writeUInt32BE(value, Number(at));
  array.script = (cdb, _port, { data }) => {
    const [opcode] = cdb;
    if (opcode === 0x12 && cdb[2] === 0xb0) return page(0xb0, limits);
    if (opcode === 0x12 && cdb[2] === 0xb2) return bits !== undefined && page(0xb2, [0, bits, 2, 0]);
    if (opcode === 0x9e) return Buffer.from('00000000000fffff000002000000c000', 'hex');
    if (![UNMAP, SAME_16, SAME_10].includes(opcode) || refuses.includes(opcode)) return undefined;
    t.true(opcode === UNMAP || (cdb[1] === 0x08 && data.equals(Buffer.alloc(512))));
    if (opcode === UNMAP) sent.push([opcode, data.readUInt32BE(12), data.readUInt32BE(16)]);
    if (opcode === SAME_16) sent.push([opcode, cdb.readUInt32BE(6), cdb.readUInt32BE(10)]);
    if (opcode === SAME_10) sent.push([opcode, cdb.readUInt32BE(2), cdb.readUInt16BE(7)]);
    return { status: 0 };
  };
  return { uri: array.uris[0], sent };
}

async function thinDisk(t, habits) {
  const { uri, sent } = await thinArray(t, habits);
  return { disk: await openNbd(t, uri), sent };
}

for (const [title, habits, opcode] of [
  ['UNMAP before the others', { bits: 0xe0, unmap: 99 }, UNMAP],
  ['WRITE SAME (16) if UNMAP has no limit stated', { bits: 0xe0 }, SAME_16],
  ['WRITE SAME (16) if UNMAP is not offered', { bits: 0x40, unmap: 99 }, SAME_16],
  ['WRITE SAME (10) if that is all', { bits: 0x20 }, SAME_10],
  ['UNMAP without the provisioning page', { unmap: 99 }, UNMAP],
  ['WRITE SAME (16) without either page', {}, SAME_16],
  ['the next command after a refusal', { bits: 0xc0, unmap: 99, refuses: [UNMAP] }, SAME_16],
  ['nothing if nothing is offered', { bits: 0, unmap: 99 }],
]) {
  test(`a discard takes ${title}`, async (t) => {
    const { disk, sent } = await thinDisk(t, habits);
    await disk.discard(512, 4096);
    t.deepEqual(sent, opcode ? [[opcode, 1, 8]] : []);
  });
}

for (const [method, habits, cuts] of [
  ['discard', { bits: 0x80, unmap: 150, granularity: 100, alignment: 2 ** 31 + 7 }, '10+97 107+100 207+103'],
  ['discard', { bits: 0x40, same: 150, granularity: 100, alignment: 7 }, '10+90 100+100 200+110'],
  ['writeZeroes', { bits: 0x20, same: 150, granularity: 100 }, '10+90 100+100 200+110'],
]) {
  test(`${method} is cut where the array's pages end: ${JSON.stringify(habits)}`, async (t) => {
    const { disk, sent } = await thinDisk(t, habits);
    await disk[method](10 * 512, 300 * 512, true);
    t.is(sent.map(([, block, count]) => `${block}+${count}`).join(' '), cuts);
  });
}

for (const [table, pageMiB] of [
  ['multipath 0 0 1 1 round-robin 0 1 1 URI 1', 42],
  ['linear URI 0', 200],
]) {
  testWith(['qemu-io'], `a long discard through ${table.split(' ')[0]} cuts no page of ${pageMiB} MiB`, async (t) => {
    const granularity = 2048 * pageMiB;
    const { uri, sent } = await thinArray(t, { bits: 0x80, unmap: 2 ** 30, granularity, alignment: 2 ** 31 + 63 });
    const site = await new Life(t).configure('').start();
    await site.create({ thin: `0 ${2 ** 20} ${table.replace('URI', uri)}` });
    await succeed(run('qemu-io', ['-f', 'raw', '-d', 'unmap', '-c', 'discard 4096 500M', site.uri('thin')]));
    const ends = sent.map(([, block, count]) => block + count);
    t.is(ends.pop(), 8 + 500 * 2048);
    t.deepEqual(new Set(ends.map((end) => end % granularity)), new Set([63]));
  });
}

test('WRITE SAME (10) keeps to the length that it can say', async (t) => {
  const { disk, sent } = await thinDisk(t, { bits: 0x20 });
  await disk.discard(0, 256 * MiB);
  t.is(
    sent.reduce((reached, [, block, count]) => (block === reached ? block + count : NaN), 0),
    256 * 2048,
  );
});

test("a deallocate is cut where the namespace's pages end", async (t) => {
  const port = await new ScriptedNvmePort(memoryDisk(16 * MiB)).listen(t);
  const starts = [];
  port.namespaceFields = { 24: Buffer.from([0x10]), 68: Buffer.from([0xff, 0x2f]) };
  port.script = ({ opcode, data }) =>
    void (opcode === DEALLOCATE && data?.length === 16 && starts.push(512 * data.readUInt32LE(8)));
  await (await openNbd(t, port.uri)).discard(MiB, 14 * MiB);
  t.deepEqual(starts.slice(0, 2), [MiB, 6 * MiB]);
});
