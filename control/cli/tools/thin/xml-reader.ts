import {
  isBlockSize,
  type MappingRun,
  MAX_DEVICE_ID,
  MAX_TIME,
  type Overrides,
  type PoolSink,
  VERSION,
} from '../../../../core/formats/thin/index.js';
import { invalid } from '../../../../core/runtime/errors.js';
import { type Element, type Grammar, readElements } from '../../metadata/index.js';

const MAX_SHARED_ELEMENTS = 2 ** 23;
const MAX_NAME_CHARACTERS = 256;
const MAX_BLOCK = 2 ** 52;
const MAPPINGS = ['single_mapping', 'range_mapping', 'ref'];
const CHILDREN = new Map([
  ['', ['superblock']],
  ['superblock', ['device', 'def']],
  ['device', MAPPINGS],
  ['def', MAPPINGS.slice(0, 2)],
]);

/** Turns the elements of `thin_dump`'s XML into calls of a sink. */
class Interpreter implements Grammar {
  readonly writer = 'dmstack thin dump';
  readonly children = CHILDREN;
  /** Mappings that several devices share, which newer tools write once. */
  private readonly definitions = new Map<string, MappingRun[]>();
  private defining: MappingRun[] | undefined;
  private sharedElements = 0;

  constructor(
    private readonly sink: PoolSink,
    private readonly overrides: Overrides,
    private readonly maxSharedElements: number,
  ) {}

  close(name: string): Promise<void> | void {
    if (name === 'def') this.defining = undefined;
    return name === 'device' ? this.sink.endDevice() : undefined;
  }

  async open(element: Element): Promise<void> {
    const { name } = element;
    const word = element.word.bind(element);
    const number = (key: string, max = MAX_BLOCK, fallback?: string): number => element.number(key, max, fallback);
    if (name === 'superblock') {
      const { overrides } = this;
      const blockSectors = overrides.blockSectors ?? number('data_block_size');
      if (!isBlockSize(blockSectors))
        throw invalid(`data_block_size is ${blockSectors}; it must be a multiple of 128, up to 2097152`);
      return this.sink.begin({
        time: number('time', MAX_TIME),
        transaction: overrides.transaction ?? word('transaction').unsigned64('transaction'),
        flags: number('flags', 2 ** 32 - 1, '0'),
        version: word('version', String(VERSION)).integer('version', 1, VERSION),
        blockSectors,
        dataBlocks: overrides.dataBlocks ?? number('nr_data_blocks'),
        heldRoot: 0,
      });
    }
    if (name === 'device') {
      return this.sink.beginDevice({
        id: number('dev_id', MAX_DEVICE_ID),
        mappedBlocks: number('mapped_blocks'),
        transaction: word('transaction').unsigned64('transaction'),
        creationTime: number('creation_time', MAX_TIME),
        snapshotTime: number('snap_time', MAX_TIME),
      });
    }
    if (name === 'def') return this.define(word('name').word('name'));
    if (name === 'ref') return this.refer(word('name').word('name'));
    const time = number('time', MAX_TIME);
    return this.map(
      name === 'single_mapping'
        ? { block: number('origin_block'), dataBlock: number('data_block'), length: 1, time }
        : { block: number('origin_begin'), dataBlock: number('data_begin'), length: number('length', 2 ** 32), time },
    );
  }

  private define(name: string): void {
    if (name.length > MAX_NAME_CHARACTERS) throw invalid(`the name is over ${MAX_NAME_CHARACTERS} characters long`);
    this.countShared();
    this.definitions.set(name, (this.defining = []));
  }

  private countShared(): void {
    if (++this.sharedElements > this.maxSharedElements)
      throw invalid(`there are over ${this.maxSharedElements} shared mappings and definitions, which is the limit`);
  }

  private async refer(name: string): Promise<void> {
    const runs = this.definitions.get(name);
    if (!runs) throw invalid(`no <def> above has the name "${name}"`);
    for (const run of runs) await this.sink.map(run);
  }

  private map(run: MappingRun): Promise<void> | void {
    if (!this.defining) return this.sink.map(run);
    this.countShared();
    this.defining.push(run);
  }
}

/** Streams XML into `sink`. Errors give `name` and the line. */
export async function readXml(
  name: string,
  source: AsyncIterable<Buffer>,
  sink: PoolSink,
  overrides: Overrides,
  maxSharedElements: number = MAX_SHARED_ELEMENTS,
): Promise<void> {
  await readElements(name, source, new Interpreter(sink, overrides, maxSharedElements));
  await sink.end();
}
