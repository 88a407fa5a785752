import { at } from '../../runtime/errors.js';
import type { Connection, ConnectOptions, Endpoint } from '../initiator/connection.js';
import { Controller } from './controller.js';
import { Namespace } from './namespace.js';
import type { NvmeLogin } from './uri.js';

export function nvmeEndpoint(label: string, login: NvmeLogin, nsid: number): Endpoint {
  const connect = (options: ConnectOptions): Promise<Connection> =>
    Controller.open(login, options, (controller) => Namespace.open(controller, nsid, login.subsystem!)).catch(
      (error: unknown) => Promise.reject(at(label, error)),
    );
  return { label, protocol: 'nvme', lun: nsid, connect };
}
