import { closeSync } from 'node:fs';
import { resolve } from 'node:path';
import type { TcpAddress, TcpService } from '../../conf/stack-ini.js';
import {
  createNbdServer,
  type Exports,
  type NbdServer,
  type ServerTls,
  serverTls,
} from '../../core/protocols/nbd/index.js';
import type { Address } from '../../core/protocols/wire/framed-socket.js';
import { describeAddress } from '../../core/protocols/wire/wire-server.js';
import { permittedAddress } from '../system/host/exposure.js';
import type { Host } from '../multipath/multipathd/actions.js';
import { RetryLoop } from '../stack/reconciler/index.js';
import { statusItem, type StatusItem } from '../system/text/status.js';
import type { CarriedTcp } from './restart/index.js';

interface Server {
  listen(address: TcpAddress, fd?: number): Promise<Address>;
  stopListening(): void;
  close(): Promise<void>;
}

export interface TcpPlan {
  nbd: TcpAddress | undefined;
  tls: ServerTls | undefined;
  metrics: TcpAddress | undefined;
}

/** Checks the settings and reads the certificates. It opens nothing. */
export async function planTcp(
  nbd: Partial<TcpService>,
  metrics: Partial<TcpService>,
  folder: string,
): Promise<TcpPlan> {
  const certificates = nbd.listen && nbd.tls_certificates;
  const tls = certificates ? await serverTls(resolve(folder, certificates), nbd.tls_verify_peer ?? true) : undefined;
  const nbdFix = 'in [nbd] of stack.ini, set tls_certificates, or else allow_plaintext = on';
  const metricsFix = 'in [metrics] of stack.ini, set allow_plaintext = on';
  return {
    tls,
    nbd: nbd.listen && (await permittedAddress(nbd.listen, Boolean(tls ?? nbd.allow_plaintext), nbdFix)),
    metrics: metrics.listen && (await permittedAddress(metrics.listen, Boolean(metrics.allow_plaintext), metricsFix)),
  };
}

interface Service {
  address: string;
  retryLoop: RetryLoop;
  /** Set once it listens. */
  server?: Server;
}

/** NBD over TCP, and metrics. Clients keep their connections through a change, unless they are revoked or lack the protection that is now asked for. */
export class TcpServices {
  private tls: ServerTls | undefined;
  private readonly services = new Map<string, Service>();
  private readonly servers: Server[] = [];
  /** It keeps its clients when its address changes. */
  readonly nbd: NbdServer;

  constructor(
    private readonly host: Host,
    exports: Exports,
    private readonly folder: string,
    /** The socket that has listened before a restart. */
    private inherited?: Omit<CarriedTcp, 'clients'> | undefined,
  ) {
    this.nbd = createNbdServer(exports, host.mapper.environment, () => this.tls);
  }

  /** A port that is taken is tried again, unless it is NBD's and `nbdMustListen`. */
  async configure(nbd: Partial<TcpService>, metrics: Partial<TcpService>, nbdMustListen: boolean): Promise<void> {
    const plan = await planTcp(nbd, metrics, this.folder);
    // The old address must not be served for a moment under the new one's protection.
    await this.stopUnless('NBD', plan.nbd);
    await this.stopUnless('metrics', plan.metrics);
    this.tls = plan.tls;
    this.nbd.reviewClients();
    const protection = !plan.tls
      ? 'without authentication'
      : nbd.tls_verify_peer === false
        ? 'with TLS, to anyone'
        : 'with TLS';
    const failure = await this.start(
      'NBD',
      plan.nbd,
      `, ${protection}`,
      async () => this.nbd,
      this.takeInherited(plan.nbd),
    );
    if (failure && nbdMustListen) throw failure;
    await this.start(
      'metrics',
      plan.metrics,
      '',
      async () => new (await import('./metrics.js')).MetricsServer(this.host),
    );
  }

  status(): StatusItem[] {
    return [...this.services].map(([what, { address, server, retryLoop }]) => {
      const name = `${what} on ${address}`;
      return statusItem('service', name, server ? 'listening' : retryLoop.healthAlert(name, 'choose another port'));
    });
  }

  carry(): CarriedTcp {
    return { ...this.nbd.carry(), address: this.services.get('NBD')?.address };
  }

  resume({ clients }: CarriedTcp): Promise<void> {
    return this.nbd.resume(clients as Parameters<NbdServer['resume']>[0]);
  }

  async close(): Promise<void> {
    await Promise.all([...this.services.values()].map(({ retryLoop }) => retryLoop.stop()));
    await Promise.all([...new Set([this.nbd, ...this.servers])].map((server) => server.close()));
  }

  /** It is closed unless it listens on that address. */
  private takeInherited(wanted: TcpAddress | undefined): number | undefined {
    const { fd, address } = this.inherited ?? {};
    this.inherited = undefined;
    if (fd === undefined || address === (wanted && describeAddress(wanted))) return fd;
    return void closeSync(fd);
  }

  private async stopUnless(what: string, address: TcpAddress | undefined): Promise<void> {
    const old = this.services.get(what);
    if (old?.address === (address && describeAddress(address))) return;
    await old?.retryLoop.stop();
    old?.server?.stopListening();
    this.services.delete(what);
  }

  /** Resolves with why the first attempt failed, if it did. */
  private async start(
    what: string,
    address: TcpAddress | undefined,
    note: string,
    create: () => Promise<Server>,
    fd?: number,
  ): Promise<Error | undefined> {
    if (!address || this.services.has(what)) return undefined;
    const { clock, log } = this.host.mapper.environment;
    const retryLoop = new RetryLoop(clock, async () => {
      const server = await create();
      const bound = await server.listen(address, fd);
      this.servers.push((service.server = server));
      log.info(`serving ${what} on ${describeAddress(bound)}${note}`);
    });
    const service: Service = { address: describeAddress(address), retryLoop };
    this.services.set(what, service);
    retryLoop.kick();
    await retryLoop.attempted();
    if (retryLoop.problem) log.warn(retryLoop.problem.message);
    return retryLoop.problem;
  }
}
