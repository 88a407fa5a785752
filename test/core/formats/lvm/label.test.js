import { crc32 } from '@node-rs/crc32';
import test from 'ava';
import { PLAIN_TRAITS } from '../../../../dist/core/block/block-device.js';
import { parseGroup } from '../../../../dist/core/formats/lvm/group.js';
import { readPhysicalVolume } from '../../../../dist/core/formats/lvm/index.js';
import { Damage, Outage } from '../../../../dist/core/runtime/errors.js';
import { recorded } from '../../../procedures/steps.js';

const AREA = 4096;

function diskOf(bytes, sectorSize = 512) {
  const read = async (offset, into) => {
    if (offset % sectorSize || into.length % sectorSize) throw new Error('the read is not aligned');
    bytes.copy(into, 0, offset);
  };
  return { size: bytes.length, traits: { ...PLAIN_TRAITS, sectorSize }, read };
}

/** The disk after each of LVM's writes to it. */
function* statesOf(name) {
  const bytes = Buffer.alloc(1 << 18);
  const { setUp, steps } = recorded('striped-to-raid5');
  for (const [verb, device, offset, hex] of [...setUp, ...steps]) {
    if (verb !== 'write' || device !== name) continue;
    bytes.write(hex, offset, 'hex');
    yield bytes;
  }
}

test('each version that LVM writes is read, also one that is only precommitted', async (t) => {
  const seen = new Set();
  let seqno = 0;
  for (const bytes of statesOf('d0')) {
    const { committed = [], precommitted = [] } = (await readPhysicalVolume(diskOf(bytes, 4096))) ?? {};
    t.true((committed[0]?.seqno ?? 0) >= seqno);
    seqno = committed[0]?.seqno ?? 0;
    if (precommitted[0]?.seqno === seqno + 1) seen.add('precommitted');
  }
  t.deepEqual(seen, new Set(['precommitted']));
});

test('a volume with no metadata area says that it is in a group', async (t) => {
  t.like(await readPhysicalVolume(diskOf([...statesOf('d3')][0])), { isOrphan: false, committed: [] });
});

test('only a disk that answers and has no label is no physical volume', async (t) => {
  const [bytes] = [...statesOf('d0')];
  t.is(await readPhysicalVolume(diskOf(Buffer.alloc(4096))), undefined);
  const away = { ...diskOf(bytes), read: () => Promise.reject(new Outage('away')) };
  await t.throwsAsync(readPhysicalVolume(away), { instanceOf: Outage });
  bytes[AREA + 512 + Number(bytes.readBigUInt64LE(AREA + 40))] ^= 1;
  t.like(await readPhysicalVolume(diskOf(bytes)), { isOrphan: false, committed: [] });
  bytes[1000] ^= 1;
  await t.throwsAsync(readPhysicalVolume(diskOf(bytes)), { instanceOf: Damage });
});

test('malformed text is damage', (t) => {
  for (const text of ['', 'vg {', 'vg { a = [1, ', 'vg { a = "b }', 'vg { }', 'a { '.repeat(100_000)])
    t.throws(() => parseGroup(text), { instanceOf: Damage });
});

test('a text that reaches the end of its area goes on behind the header', async (t) => {
  const [bytes] = [...statesOf('d0')];
  const before = await readPhysicalVolume(diskOf(bytes));
  const [offset, length] = [40, 48].map((at) => Number(bytes.readBigUInt64LE(AREA + at)));
  const text = Buffer.from(bytes.subarray(AREA + offset, AREA + offset + length));
  bytes.fill(0, AREA + 512);
  text.copy(bytes, AREA + 32_768 - 512, 0, 512);
  text.copy(bytes, AREA + 512, 512);
  bytes.writeBigUInt64LE(32_768n, AREA + 32);
  bytes.writeBigUInt64LE(32_768n - 512n, AREA + 40);
  bytes.writeUInt32LE(~crc32(bytes.subarray(AREA + 4, AREA + 512), ~0xf597a6cf >>> 0) >>> 0, AREA);
  t.is((await readPhysicalVolume(diskOf(bytes))).committed[0].seqno, before.committed[0].seqno);
});

test('a text of a wild size is not read, even under a right checksum', async (t) => {
  const [bytes] = [...statesOf('d0')];
  for (const at of [32, 48]) bytes.writeBigUInt64LE(BigInt(2 ** 40 - at * 4096), AREA + at);
  bytes.writeUInt32LE(~crc32(bytes.subarray(AREA + 4, AREA + 512), ~0xf597a6cf >>> 0) >>> 0, AREA);
  t.like(await readPhysicalVolume({ ...diskOf(bytes), size: 2 ** 41 }), { isOrphan: false, committed: [] });
});
