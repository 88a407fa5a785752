import { createHmac } from 'node:crypto';
import { BlankReads } from '../../block/blank-reads.js';
import { type BlockIo, type Extent, SECTOR, type WriteKind, writeZeroBytes } from '../../block/block-device.js';
import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import { Realigned } from '../../block/realigned.js';
import { returnBuffer, takeBuffer } from '../../runtime/buffer-pool.js';
import { invalid, messageOf, reworded, StackError } from '../../runtime/errors.js';
import { forgetWord, hideWord, STAND_IN, toHex } from '../../runtime/hidden-words.js';
import { native } from '../../runtime/native.js';
import type { Arguments } from '../../target-api/arguments.js';
import {
  type KeySource,
  refuseDiscard,
  type Target,
  type TargetContext,
  type TargetType,
} from '../../target-api/target.js';
import { Linear } from '../../target-api/linear.js';
import { checkValueOf, fetchKey, readKey, requireSame, type TableKey } from './named-key.js';
import { SectorCipher } from './sector-cipher.js';
import {
  type CipherSpec,
  type CryptOptions,
  describeOptions,
  parseCipher,
  parseKey,
  readOptions,
} from './table-line.js';

/** A key in the wrong place would otherwise be quoted as a bad argument. */
function withoutKeys(error: unknown): never {
  throw reworded(
    error,
    messageOf(error)
      .replace(/[\da-f]{24,}/gi, '(key)')
      .replace(STAND_IN, '(key)'),
  );
}

/** Whole sectors, in plain text. */
class Sectors implements BlockIo {
  /** Undefined while the key is wiped. */
  cipher: SectorCipher | undefined;

  constructor(private readonly lower: BlockIo) {}

  async read(offset: number, into: Buffer): Promise<void> {
    await this.lower.read(offset, into);
    return this.requireKey().run(false, offset, into, into);
  }

  async write(offset: number, data: Buffer, writeKind?: WriteKind): Promise<void> {
    const encrypted = takeBuffer(data.length);
    const encrypting = this.requireKey().run(true, offset, data, encrypted);
    if (encrypting) await encrypting;
    await this.lower.write(offset, encrypted, writeKind);
    returnBuffer(encrypted);
  }

  writeZeroes(offset: number, length: number): Promise<void> {
    return writeZeroBytes(this, offset, length);
  }

  discard(offset: number, length: number): Promise<void> {
    return this.lower.discard(offset, length);
  }

  flush(): Promise<void> {
    return this.lower.flush();
  }

  /** A hole below decrypts to noise, so nothing here is a hole. */
  async extents(offset: number, length: number): Promise<Extent[]> {
    const below = await this.lower.extents(offset, length);
    return below.map((extent) => ({
      length: extent.length,
      hole: false,
      unwritten: extent.hole || extent.unwritten === true,
    }));
  }

  requireKey(code: 'EIO' | 'EAGAIN' = 'EIO'): SectorCipher {
    if (!this.cipher) throw new StackError(code, 'the key was wiped; send "key set KEY" first');
    return this.cipher;
  }
}

class Crypt extends Forwarder implements Target {
  readonly writesZerosOut = true;
  readonly sectorSize: number;
  readonly refusesDiscard?: true;
  private readonly sectors: Sectors;
  private readonly io: BlockIo;
  /** The key that stack.ini can give again, if it has had one. */
  private named: { reference: string; checkValue: string; isHidden: boolean } | undefined;
  private key!: Buffer;
  /** For the key in its table: a stand-in, or zeros once it is wiped. */
  private keyWord!: string;
  private ringKey: Buffer | undefined;
  private suspended = true;
  private isClosed = false;

  constructor(
    private readonly spec: CipherSpec,
    given: TableKey,
    private readonly ivOffset: bigint,
    private readonly linear: Linear,
    private readonly options: CryptOptions,
    private readonly context: TargetContext,
  ) {
    super();
    this.sectorSize = options.sectorSize;
    if (!options.flags.has('allow_discards')) this.refusesDiscard = true;
    this.sectors = new Sectors(new BlankReads(linear));
    this.io = this.sectorSize > SECTOR ? new Realigned(this.sectors, this.sectorSize) : this.sectors;
    this.useKey(given);
  }

  readonly sealingKey = (): Buffer | undefined => this.ringKey;

  protected forward<T>(kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (kind === 'discard' && this.refusesDiscard)
      return refuseDiscard('discards show which sectors are unused, so they need the option allow_discards');
    return operation(this.io, offset);
  }

  table(): string {
    return this.lineWith((this.named?.isHidden && this.reference) || this.keyWord);
  }

  saved(): string | { lostBecause: string; inMemory?: string } {
    const { reference } = this;
    if (reference) return this.lineWith(reference);
    if (!this.sectors.cipher) return { lostBecause: 'its key has been wiped' };
    const lostBecause = 'it is encrypted, and keys are never saved unless stack.ini names their place';
    return { lostBecause, inMemory: this.lineWith(this.keyWord) };
  }

  async checkSaved(keys: KeySource): Promise<void> {
    const { reference, named } = this;
    if (reference) requireSame(await fetchKey(reference, this.spec, keys), named!.checkValue).bytes.fill(0);
  }

  settings(): string | undefined {
    return this.reference && this.named!.checkValue;
  }

  status(): string {
    return '';
  }

  message(words: Arguments): Promise<void> {
    return this.changeKey(words).catch(withoutKeys);
  }

  async suspend(): Promise<void> {
    this.suspended = true;
  }

  async beforeResume(): Promise<void> {
    this.sectors.requireKey('EAGAIN');
  }

  resume(): void {
    this.suspended = false;
  }

  close(): void {
    this.isClosed = true;
    this.wipeKey();
  }

  private async changeKey(words: Arguments): Promise<void> {
    words.choice('message', ['key']);
    const word = words.choice('action', ['set', 'wipe']) === 'set' ? words.word('key') : undefined;
    words.finish();
    this.requireSuspended();
    if (word === undefined) return this.wipeKey();
    const key = word.startsWith(':')
      ? await fetchKey(word, this.spec, this.context.tuning)
      : { bytes: parseKey(word, this.spec), reference: undefined, isHidden: false };
    try {
      this.requireSuspended(); // A key's command takes time.
      if (key.bytes.length !== this.key.length)
        throw invalid(`the key must keep its length of ${2 * this.key.length} digits`);
    } catch (error) {
      key.bytes.fill(0);
      throw error;
    }
    this.wipeKey();
    this.useKey(key);
  }

  private requireSuspended(): void {
    if (!this.suspended || this.isClosed) throw invalid('the key can change only while the device is suspended');
  }

  /** Undefined once the key has been wiped, or changed for another. */
  private get reference(): string | undefined {
    const { named } = this;
    return named && this.sectors.cipher && checkValueOf(this.key) === named.checkValue ? named.reference : undefined;
  }

  private lineWith(key: string): string {
    const { spec, ivOffset, linear, options } = this;
    return [spec.text, key, ivOffset, linear.table(), ...describeOptions(options)].join(' ');
  }

  private useKey({ bytes: key, reference, isHidden }: TableKey): void {
    if (reference) this.named = { reference, isHidden, checkValue: checkValueOf(key) };
    this.key = key;
    this.keyWord = hideWord(toHex(key));
    this.ringKey = createHmac('sha256', key).update('dmstack crash ring').digest();
    this.sectors.cipher = new SectorCipher(this.spec, this.options, this.ivOffset, key);
  }

  private wipeKey(): void {
    this.sectors.cipher?.close();
    this.sectors.cipher = undefined;
    this.key.fill(0);
    forgetWord(this.keyWord);
    this.keyWord = '00'.repeat(this.key.length);
    this.ringKey?.fill(0);
    this.ringKey = undefined;
    native.now.wipeStack();
  }
}

async function create(args: Arguments, context: TargetContext): Promise<Target> {
  const words = args.take('arguments', 5);
  const options = readOptions(args);
  const sectors = options.sectorSize / SECTOR;
  const spec = parseCipher(words.word('cipher'));
  const key = await readKey(words.word('key'), spec, context);
  try {
    const ivOffset = words.unsigned64('IV offset');
    if (context.length % options.sectorSize !== 0 || ivOffset % BigInt(sectors) !== 0n)
      throw invalid(
        `with sector_size:${options.sectorSize}, the length and the IV offset must be multiples of ${sectors}`,
      );
    return new Crypt(spec, key, ivOffset, await Linear.read(words, context), options, context);
  } catch (error) {
    key.bytes.fill(0);
    throw error;
  }
}

export const crypt: TargetType = {
  name: 'crypt',
  version: [1, 28, 0],
  usage: 'CIPHER KEY IV_OFFSET DEVICE OFFSET [#OPTIONS OPTION...]',
  create: (args, context) => create(args, context).catch(withoutKeys),
};
