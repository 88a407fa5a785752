import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import {
  type Connection,
  type ConnectOptions,
  type Departure,
  type Identity,
  NO_IDENTITY,
} from '../../protocols/initiator/connection.js';
import { closedAnyway } from '../../runtime/dropped.js';
import { settlesWithin } from '../../runtime/environment.js';
import { messageOf, StackError } from '../../runtime/errors.js';
import { SECTOR } from '../../runtime/units.js';
import { fileKey } from './facts.js';
import type { FileDevice } from './file-device.js';
import type { OverdueFiles } from './overdue.js';

export interface SharedFile {
  readonly device: FileDevice;
  release(): Promise<void>;
}

/** A file as a path: it is lost when it is silent for a timeout, or when its name no longer leads to it. */
export class FileConnection extends Forwarder implements Connection {
  readonly size: number;
  readonly sectorSize: number | undefined;
  readonly identity: Identity;
  private departure: Departure | undefined;
  private closing: Promise<void> | undefined;

  /** `locked` holds the file's lock, and `direct` carries the requests. */
  constructor(
    private readonly locked: SharedFile,
    private readonly direct: FileDevice,
    private readonly options: ConnectOptions,
    overdue: OverdueFiles,
  ) {
    super();
    this.size = direct.size;
    this.sectorSize = direct.traits.sectorSize > SECTOR ? direct.traits.sectorSize : undefined;
    this.identity = { ...NO_IDENTITY, serial: direct.facts.key };
    direct.watch({
      clock: options.clock,
      timeoutMs: options.timeoutMs,
      onAbandoned: (reason, silent, idle) => {
        overdue.add(direct.path, idle);
        options.onLost(reason, silent, this.departure);
      },
    });
  }

  get readOnly(): boolean {
    return this.direct.readOnly;
  }

  get waitingSince(): number | undefined {
    return this.direct.file.waitingSince;
  }

  get progressAt(): number {
    return this.direct.file.watchdog!.progressAt;
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (this.closing) return Promise.reject(new StackError('ENOTCONN', `${this.direct.path}: closed`));
    return operation(this.direct, offset);
  }

  async ping(): Promise<'ready'> {
    const { direct, locked } = this;
    try {
      await direct.file.call('read', async () => {
        if ((await fileKey(direct.path)) !== direct.facts.key)
          throw new StackError('ENODEV', `${direct.path}: was replaced`);
        await locked.device.tryWriting();
        return 0;
      });
      await (direct.facts.kind === 'block' ? direct.refresh() : direct.checkWhereabouts());
      if (direct.healthAlert) throw new StackError('ENODEV', `${direct.path}: ${direct.healthAlert.cause}`);
      await direct.probe();
    } catch (error) {
      this.abandon(messageOf(error).replace(`${direct.path}: `, ''));
      throw error;
    }
    if (!direct.mayWrite && locked.device.mayWrite) this.options.onNotice?.('leave', 'it may now be written');
    return 'ready';
  }

  abandon(reason: string, departure?: Departure): void {
    this.departure = departure;
    this.direct.file.abandon(reason);
  }

  /** The lock is kept for as long as a write may land. */
  close(): Promise<void> {
    return (this.closing ??= (async () => {
      const { direct, locked, options } = this;
      await direct.close().catch(closedAnyway);
      const releasing = direct.file.idle().then(() => locked.release());
      await settlesWithin(options.clock, direct.file.waitingSince === undefined ? options.timeoutMs() : 0, releasing);
    })());
  }
}
