import { Tally } from '../persistent-data/index.js';
import type { MappingRun, PoolContents, StoredDevice } from './contents.js';

/** How many data blocks of each device nothing else maps. */
export async function exclusiveBlocks(contents: PoolContents, devices: StoredDevice[]): Promise<number[]> {
  const uses = new Tally();
  const eachBlock = async (device: StoredDevice, visit: (dataBlock: number) => void): Promise<void> => {
    for await (const batch of contents.runs(device))
      for (const { dataBlock, length } of batch) for (let i = 0; i < length; i++) visit(dataBlock + i);
  };
  for await (const device of contents.preloaded(devices))
    await eachBlock(device, (block) => uses.get(block) < 2 && uses.add(block));
  const exclusive: number[] = [];
  for await (const device of contents.preloaded(devices)) {
    let count = 0;
    await eachBlock(device, (block) => uses.get(block) === 1 && count++);
    exclusive.push(count);
  }
  return exclusive;
}

export interface Difference {
  kind: 'same' | 'different' | 'left_only' | 'right_only';
  block: number;
  length: number;
  /** Data blocks. */
  left?: number | undefined;
  right?: number | undefined;
}

/** The runs of a device, whatever their times. */
async function* spans(contents: PoolContents, device: StoredDevice): AsyncGenerator<MappingRun, undefined> {
  let span: MappingRun | undefined;
  for await (const batch of contents.runs(device)) {
    for (const run of batch) {
      if (span && span.block + span.length === run.block && span.dataBlock + span.length === run.dataBlock)
        span.length += run.length;
      else {
        if (span) yield span;
        span = run;
      }
    }
  }
  if (span) yield span;
  return undefined;
}

/** Compares where two devices keep their blocks, in block order. */
export async function* differences(
  contents: PoolContents,
  one: StoredDevice,
  other: StoredDevice,
): AsyncGenerator<Difference> {
  const sides = [spans(contents, one), spans(contents, other)];
  const heads = [(await sides[0]!.next()).value, (await sides[1]!.next()).value];
  while (heads[0] || heads[1]) {
    const block = Math.min(...heads.map((head) => head?.block ?? Infinity));
    const length = Math.min(
      ...heads.map((head) => (!head ? Infinity : head.block === block ? head.length : head.block - block)),
    );
    const [left, right] = heads.map((head) => (head?.block === block ? head.dataBlock : undefined));
    const kind =
      right === undefined ? 'left_only' : left === undefined ? 'right_only' : left === right ? 'same' : 'different';
    yield { kind, block, length, left, right };
    for (const [i, head] of heads.entries()) {
      if (head?.block !== block) continue;
      const rest = { ...head, block: block + length, dataBlock: head.dataBlock + length, length: head.length - length };
      heads[i] = rest.length > 0 ? rest : (await sides[i]!.next()).value;
    }
  }
}
