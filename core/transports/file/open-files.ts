import {
  type Connection,
  type ConnectOptions,
  DEFAULT_TIMEOUT_MS,
  type Endpoint,
} from '../../protocols/initiator/connection.js';
import { Mutex } from '../../runtime/async.js';
import { systemClock } from '../../runtime/environment.js';
import type { Deadlines } from './descriptor.js';
import { fileKey } from './facts.js';
import { FileConnection, type SharedFile } from './file-connection.js';
import { FileDevice } from './file-device.js';
import { OverdueFiles } from './overdue.js';

/** For a stop, which a file that hangs must not hold up. */
export const AT_STOP: Deadlines = {
  clock: systemClock,
  timeoutMs: () => DEFAULT_TIMEOUT_MS,
  onAbandoned: () => undefined,
};

/**
 * Opens each file once, however many tables and paths name it, since its lock would keep out our own second open.
 * A file that does not answer is refused after a timeout. Once it is open, a table waits for it as long as it takes.
 */
export class OpenFiles {
  private readonly files = new Map<string, { device?: FileDevice; users: number; turn: Mutex }>();
  private readonly overdue = new OverdueFiles();
  private isStopping = false;

  keyOf(path: string): Promise<string> {
    return this.overdue.bounded(path, DEFAULT_TIMEOUT_MS, () => fileKey(path));
  }

  open(path: string): Promise<SharedFile> {
    const undo = (late: SharedFile): Promise<void> => late.release();
    return this.overdue.bounded(path, DEFAULT_TIMEOUT_MS, () => this.share(path), undo);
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
    const locked = await this.share(path);
    try {
      await locked.device.tryWriting();
      return new FileConnection(locked, await locked.device.openDirect(path), options, this.overdue);
    } catch (error) {
      await locked.release();
      throw error;
    }
  }

  private async share(path: string): Promise<SharedFile> {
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
        return (file.device ??= await FileDevice.open(path));
      });
      if (this.isStopping) device.watch(AT_STOP);
      return { device, release };
    } catch (error) {
      await release();
      throw error;
    }
  }
}
