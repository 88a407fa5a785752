import { Forwarder, type IoKind, type Operation } from '../../block/forwarder.js';
import {
  type Connection,
  type ConnectOptions,
  type Endpoint,
  NO_IDENTITY,
} from '../../protocols/initiator/connection.js';
import { Mutex } from '../../runtime/async.js';
import { messageOf, StackError } from '../../runtime/errors.js';
import { FileDevice, fileKey } from './file-device.js';

export interface SharedFile {
  readonly key: string;
  readonly device: FileDevice;
  release(): Promise<void>;
}

/** Opens each file once, however many tables and paths name it, since its lock would keep out our own second open. */
export class OpenFiles {
  private readonly files = new Map<string, { device?: FileDevice; users: number; turn: Mutex }>();

  async open(path: string): Promise<SharedFile> {
    const key = await fileKey(path);
    const file = this.files.get(key) ?? { users: 0, turn: new Mutex() };
    this.files.set(key, file);
    file.users++;
    const release = (): Promise<void> =>
      file.turn.run(async () => {
        if (--file.users > 0) return;
        const { device } = file;
        file.device = undefined;
        await device?.close().finally(() => file.users === 0 && this.files.delete(key));
      });
    try {
      const device = await file.turn.run(async () => (file.device ??= await FileDevice.open(path)));
      device.refreshSize();
      return { key, device, release };
    } catch (error) {
      await release();
      throw error;
    }
  }

  endpoint(path: string): Endpoint {
    return {
      label: path,
      protocol: 'file',
      lun: 0,
      connect: async (options) => new FileConnection(path, await this.open(path), options),
    };
  }
}

/** A file as a path: it is lost when its name no longer leads to it. */
class FileConnection extends Forwarder implements Connection {
  readonly size;
  readonly identity;
  private released: Promise<void> | undefined;

  constructor(
    private readonly path: string,
    private readonly file: SharedFile,
    private readonly options: ConnectOptions,
  ) {
    super();
    this.size = file.device.size;
    this.identity = { ...NO_IDENTITY, serial: file.key };
  }

  get readOnly(): boolean {
    return this.file.device.readOnly;
  }

  protected forward<T>(_kind: IoKind, offset: number, _length: number, operation: Operation<T>): Promise<T> {
    if (this.released) return Promise.reject(new StackError('ENOTCONN', `${this.path}: closed`));
    return operation(this.file.device, offset);
  }

  async ping(): Promise<'ready'> {
    try {
      if ((await fileKey(this.path)) !== this.file.key) throw new StackError('ENODEV', `${this.path}: was replaced`);
      await this.file.device.tryWriting();
      return 'ready';
    } catch (error) {
      this.abandon(messageOf(error));
      throw error;
    }
  }

  abandon(reason: string): void {
    this.options.onLost(reason, Promise.resolve());
  }

  close(): Promise<void> {
    return (this.released ??= this.file.release());
  }
}
