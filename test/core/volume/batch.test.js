import test from 'ava';
import { native } from '../../../dist/core/runtime/native.js';
import { batchPacker } from '../../../dist/core/volume/packing/batch-packer.js';
import { loadCodecs, parseCompressionType } from '../../../dist/core/volume/packing/codecs.js';
import { unpackFrame } from '../../../dist/core/volume/packing/packing.js';
import { checksum } from '../../../dist/core/volume/records/bytes.js';
import { Priority, runOnThread } from '../../../dist/core/runtime/work-queue.js';
import { Random } from '../../simulation/world.js';

const tuned = loadCodecs('tuned');
const portable = loadCodecs('portable');

function someBlocks(random, count) {
  return Array.from({ length: count }, () => Buffer.alloc(4096, random.bytes(random.pick([1, 50, 3000, 4096]))));
}

test('batches of any size get the fingerprints that the BLAKE3 library gives', async (t) => {
  const random = new Random(1);
  for (const count of [1, 2, 3, 4, 5, 6, 7, 17, 127, 128, 256]) {
    const blocks = someBlocks(random, count);
    t.deepEqual([...(await batchPacker(tuned).fingerprints(blocks))], blocks.map(portable.fingerprint));
  }
});

for (const type of ['lz4', 'zstd:1', 'zstd:-5', 'zstd:19'])
  test(`both sets of codecs read what a batch packed with ${type}`, async (t) => {
    const random = new Random(2);
    for (const sizes of [[1], [3, 1], [16, 1, 16, 7], Array(16).fill(16)]) {
      const groups = sizes.map((size) => someBlocks(random, size));
      const whole = Buffer.concat(groups.flat());
      const frames = await batchPacker(tuned).pack(groups, parseCompressionType(type), Buffer.alloc(whole.length));
      t.true(frames.every((frame) => frame.checksum === checksum(frame.bytes)));
      for (const codecs of [tuned, portable]) {
        const unpacked = frames.map(({ codec, bytes }) => unpackFrame(codec, bytes, Buffer.alloc(65_536), codecs));
        t.true(Buffer.concat(unpacked).equals(whole));
      }
      if (sizes.length > 2) t.true(frames.some(({ codec }) => codec !== 0));
    }
  });

test('the addon refuses buffers that are too short', (t) => {
  const block = Buffer.alloc(4096);
  t.throws(() => native.now.fingerprint([block.subarray(1)], new Float64Array(1)), { instanceOf: TypeError });
  t.true(native.now.fingerprint([block, block], new Float64Array(1)) < 0);
  t.true(native.now.crcOfParts([block, block], new Uint32Array(1)) < 0);
  t.true(native.now.pack([block], Uint32Array.of(2), Buffer.alloc(8192), 2, 1) < 0);
  t.true(native.now.pack([block], Uint32Array.of(1), Buffer.alloc(4095), 2, 1) < 0);
});

test.serial('work that finishes a request overtakes work that begins one', async (t) => {
  const started = [];
  const run = (priority) =>
    runOnThread(priority, (calls) => {
      started.push(priority);
      return calls.canHash();
    });
  await Promise.all([...Array(10).fill(Priority.BEGINNING), Priority.FINISHING].map(run));
  t.true(started.indexOf(Priority.FINISHING) <= 3);
});
