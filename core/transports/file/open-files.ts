import {
  type Connection,
  type ConnectOptions,
  DEFAULT_TIMEOUT_MS,
  type Endpoint,
} from '../../protocols/initiator/connection.js';
import { Mutex } from '../../runtime/async.js';
import { awake, systemClock } from '../../runtime/environment.js';
import type { Deadlines } from './descriptor.js';
import { fileKey } from './facts.js';
import { FileConnection, type SharedFile } from './file-connection.js';
import { FileDevice, type FileOptions } from './file-device.js';
import type { LockKind } from './image-lock.js';
import { OverdueFiles } from './overdue.js';

/** For a stop, which a file that hangs must not hold up. */
export const AT_STOP: Deadlines = {
  clock: awake(systemClock),
  timeoutMs: () => DEFAULT_TIMEOUT_MS,
  onAbandoned: () => undefined,
};

type Opening = Pick<FileOptions, 'onlyReads' | 'isNameless' | 'isFollowed'>;

/**
 * Opens each file once, however many tables and paths name it, since its lock would keep out our own second open.
 * A file that does not answer is refused after a timeout. Once it is open, a table waits for it as long as it takes.
 */
export class OpenFiles {
  private readonly files = new Map<string, { device?: FileDevice; users: number; turn: Mutex }>();
  private readonly overdue = new OverdueFiles();
  private isStopping = false;

  constructor(private readonly lock: LockKind = 'sole') {}

  keyOf(path: string): Promise<string> {
    return this.overdue.bounded(path, DEFAULT_TIMEOUT_MS, () => fileKey(path));
  }

  /** The options count only if it is not open yet. */
  open(path: string, options: Opening = {}): Promise<SharedFile> {
    const undo = (late: SharedFile): Promise<void> => late.release();
    return this.overdue.bounded(path, DEFAULT_TIMEOUT_MS, () => this.share(path, options), undo);
  }

  holdForWriting(device: FileDevice): Promise<() => Promise<void>> {
    const undo = (release: () => Promise<void>): Promise<void> => release();
    return this.overdue.bounded(device.path, DEFAULT_TIMEOUT_MS, () => device.holdForWriting(), undo);
  }

  refresh(device: FileDevice): Promise<void> {
    return this.overdue.bounded(device.path, DEFAULT_TIMEOUT_MS, device.refresh);
  }

  stopWaiting(): void {
    this.isStopping = true;
    for (const { device } of this.files.values()) device?.watch(AT_STOP);
  }

  endpoint(path: string): Endpoint {
    const undo = (late: Connection): Promise<void> => late.close();
    return {
      label: path,
      protocol: 'file',
      lun: 0,
      connect: (options) => this.overdue.bounded(path, options.timeoutMs(), () => this.connect(path, options), undo),
    };
  }

  private async connect(path: string, options: ConnectOptions): Promise<Connection> {
    const shared = await this.share(path, {});
    const { device } = shared;
    let stopWriting = (): Promise<void> => Promise.resolve();
    const release = (): Promise<void> => stopWriting().then(() => shared.release());
    try {
      await device.tryWriting();
      stopWriting = await device.holdForWriting();
      return new FileConnection({ device, release }, await device.openDirect(path), options, this.overdue);
    } catch (error) {
      await release();
      throw error;
    }
  }

  private async share(path: string, options: Opening): Promise<SharedFile> {
    const key = await fileKey(path);
    const file = this.files.get(key) ?? { users: 0, turn: new Mutex() };
    this.files.set(key, file);
    file.users++;
    const release = (): Promise<void> =>
      file.turn.run(async () => {
        if (--file.users > 0) return;
        await Promise.resolve(file.device?.close()).finally(() => {
          file.device = undefined;
          if (file.users === 0) this.files.delete(key);
        });
      });
    try {
      const device = await file.turn.run(async () => {
        await file.device?.refresh();
        return (file.device ??= await FileDevice.open(path, { ...options, lock: this.lock }));
      });
      if (this.isStopping) device.watch(AT_STOP);
      return { device, release };
    } catch (error) {
      await release();
      throw error;
    }
  }
}
