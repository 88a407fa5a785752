import { resolve } from 'node:path';
import type { TcpAddress, TcpService } from '../../conf/stack-ini.js';
import type { Exports } from '../../core/nbd/exports.js';
import { createNbdServer } from '../../core/nbd/server.js';
import { serverTls, type TlsHandshake } from '../../core/nbd/tls.js';
import type { Address } from '../../core/wire.js';
import { describeAddress } from '../../core/wire-server.js';
import { permittedAddress } from '../exposure.js';
import type { Host } from '../multipathd/actions.js';

interface Server {
  listen(address: TcpAddress): Promise<Address>;
  stopListening(): void;
  close(): Promise<void>;
}

export interface TcpPlan {
  nbd: TcpAddress | undefined;
  tls: TlsHandshake | undefined;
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

/** NBD over TCP, and metrics. Clients keep their connections when the address or the certificates change. */
export class TcpServices {
  private tls: TlsHandshake | undefined;
  private readonly listening = new Map<string, { address: string; server: Server }>();
  private readonly servers: Server[] = [];

  constructor(
    private readonly host: Host,
    private readonly exports: Exports,
    private readonly folder: string,
  ) {}

  async configure(nbd: Partial<TcpService>, metrics: Partial<TcpService>): Promise<void> {
    const plan = await planTcp(nbd, metrics, this.folder);
    const { environment } = this.host.mapper;
    // The old address must not be served for a moment under the new one's protection.
    this.stopUnless('NBD', plan.nbd);
    this.stopUnless('metrics', plan.metrics);
    this.tls = plan.tls;
    const protection = !plan.tls
      ? 'without authentication'
      : nbd.tls_verify_peer === false
        ? 'with TLS, to anyone'
        : 'with TLS';
    await this.start('NBD', plan.nbd, `, ${protection}`, async () =>
      createNbdServer(this.exports, environment, () => this.tls),
    );
    await this.start(
      'metrics',
      plan.metrics,
      '',
      async () => new (await import('./metrics.js')).MetricsServer(this.host),
    );
  }

  async close(): Promise<void> {
    await Promise.all(this.servers.map((server) => server.close()));
  }

  private stopUnless(what: string, address: TcpAddress | undefined): void {
    const old = this.listening.get(what);
    if (old?.address === (address && describeAddress(address))) return;
    old?.server.stopListening();
    this.listening.delete(what);
  }

  private async start(
    what: string,
    address: TcpAddress | undefined,
    note: string,
    create: () => Promise<Server>,
  ): Promise<void> {
    if (!address || this.listening.has(what)) return;
    const server = await create();
    const bound = await server.listen(address);
    this.servers.push(server);
    this.listening.set(what, { address: describeAddress(address), server });
    this.host.mapper.environment.log.info(`serving ${what} on ${describeAddress(bound)}${note}`);
  }
}
