import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { StackError } from '../../dist/core/runtime/errors.js';
import { clientFolder, makeCertificates } from '../support/certificates.js';
import { defaults, openNbd, readBytes, Site } from '../support/site.js';
import { eventually, MiB, run, start, startUntilReady, succeed } from '../support/system.js';
import { fullTest as test, testWith } from '../support/test-with.js';

async function securedDaemon(t, more = '') {
  const site = new Site(t);
  const pki = await makeCertificates(site.file('pki'));
  await site.configure(`[nbd]\nlisten = 0\ntls_certificates = pki\n${more}`).start();
  await site.client.create('d', `0 ${(40 * MiB) / 512} linear ${site.image('disk.img', 40 * MiB)} 0`);
  const port = /NBD on 127.0.0.1:(\d+), with TLS/.exec(site.daemon.stderr)[1];
  const qemu = (folder, ...commands) =>
    run('qemu-io', [
      ...['--object', `tls-creds-x509,id=tls,endpoint=client,dir=${folder}`, '--image-opts'],
      `driver=nbd,host=127.0.0.1,port=${port},export=d,tls-creds=tls`,
      ...commands.flatMap((command) => ['-c', command]),
    ]);
  return { site, pki, port, qemu };
}

testWith(
  ['openssl', 'qemu-io', 'nbdinfo'],
  'the server takes only clients that its authority has signed',
  async (t) => {
    const { site, pki, port, qemu } = await securedDaemon(t);
    await succeed(qemu(pki, 'write -P 7 0 33M', 'read -P 7 0 33M'));
    t.true(
      readFileSync(site.file('disk.img'))
        .subarray(0, 33 * MiB)
        .equals(Buffer.alloc(33 * MiB, 7)),
    );
    const other = await makeCertificates(site.file('other'));
    for (const folder of [clientFolder(site.file('none'), pki), clientFolder(site.file('foreign'), pki, other)])
      t.is((await qemu(folder, 'write -P 8 0 4k')).status, 1);
    for (const args of [[`nbd://127.0.0.1:${port}/d`], ['--list', `nbd://127.0.0.1:${port}`]]) {
      const { status, stdout } = await run('nbdinfo', args);
      t.is(status, 1);
      t.notRegex(stdout, /export=/);
    }
    await succeed(qemu(pki, 'read -P 7 0 4k'));
    await eventually(() => site.daemon.stderr.includes('dropped a client: TLS failed'));
  },
);

testWith(['openssl', 'qemu-io'], 'certificates are replaced under a connected client', async (t) => {
  const { site, pki, port, qemu } = await securedDaemon(t);
  const connected = await openNbd(t, `nbds://localhost:${port}/d?tls-certificates=${pki}`);
  renameSync(pki, site.file('old'));
  await t.throwsAsync(site.client.multipathd('reconfigure'), { message: /pki\/ca-cert.pem/ });
  await succeed(qemu(site.file('old'), 'write -P 1 0 4k'));
  await makeCertificates(pki);
  await site.client.multipathd('reconfigure');
  t.is((await qemu(clientFolder(site.file('stale'), pki, site.file('old')), 'read 0 4k')).status, 1);
  await succeed(qemu(pki, 'read -P 1 0 4k'));
  t.deepEqual(await readBytes(connected, 0, 4096), Buffer.alloc(4096, 1));
});

testWith(['openssl', 'qemu-io'], 'tls_verify_peer = off takes a client without a certificate', async (t) => {
  const { site, pki, qemu } = await securedDaemon(t, 'tls_verify_peer = off\n');
  t.is((await qemu(clientFolder(site.file('none'), pki), 'read 0 4k')).status, 0);
});

testWith(
  ['openssl', 'nbdkit', 'qemu-nbd'],
  'paths use TLS to nbdkit, qemu-nbd and our gateway, and fail over',
  async (t) => {
    const site = new Site(t);
    const pki = await makeCertificates(site.file('pki'));
    const disk = site.image('disk.img', 40 * MiB);
    const nbdkit = await site.gateway(
      'sda',
      '--tls=require',
      `--tls-certificates=${pki}`,
      '--tls-verify-peer',
      'file',
      disk,
    );
    const qemu = start('qemu-nbd', [
      ...[
        '--object',
        `tls-creds-x509,id=tls,endpoint=server,dir=${pki}`,
        '--tls-creds=tls',
        '--persistent',
        '--shared=0',
      ],
      ...[`--socket=${site.file('sdb.sock')}`, '--image-opts', `driver=file,locking=off,filename=${disk}`],
    ]);
    t.teardown(() => qemu.kill());
    await eventually(() => existsSync(site.file('sdb.sock')) || !qemu.running);
    const ours = await startUntilReady(t, ['gateway', disk, '--listen', '0', '--tls-certificates', pki]);
    const uris = {
      sda: 'nbds+unix:///?socket=sda.sock&tls-hostname=localhost&',
      sdb: 'nbds+unix:///?socket=sdb.sock&tls-hostname=localhost&',
      sdc: `${/nbds:\/\/\S+/.exec(ours.stdout + ours.stderr)[0]}?`,
    };
    const paths = Object.entries(uris).map(
      ([name, uri]) => `[path.${name}]\nuri = ${uri}tls-certificates=pki\nwwid = lun0\n`,
    );
    await site.configure(paths.join(''), defaults('path_grouping_policy failover')).start();
    t.deepEqual(await site.pathStates(), { sda: 'active', sdb: 'active', sdc: 'active' });
    const device = await site.open('lun0');
    for (const server of [nbdkit, qemu, ours]) {
      const data = randomBytes(20 * MiB);
      await device.write(512, data);
      await device.flush();
      t.true(
        data.equals(await readBytes(device, 512, data.length)) &&
          data.equals(readFileSync(disk).subarray(512, 512 + data.length)),
      );
      await server.kill();
    }
  },
);

testWith(['openssl', 'nbdkit'], 'a path never falls back to plain text, nor trusts the wrong server', async (t) => {
  const site = new Site(t);
  const pki = await makeCertificates(site.file('pki'));
  const other = await makeCertificates(site.file('other'));
  await site.gateway('plain', '--tls=off', 'memory', '1M');
  await site.gateway('secure', '--tls=require', `--tls-certificates=${pki}`, 'memory', '1M');
  const secure = (name, folder, host) =>
    `nbds+unix:///?socket=${site.file(name)}.sock&tls-certificates=${folder}&tls-hostname=${host}`;
  for (const [uri, message] of [
    [secure('plain', pki, 'localhost'), /TLS/],
    [secure('secure', other, 'localhost'), /TLS failed: .*(certificate|signature)/],
    [secure('secure', pki, 'elsewhere'), /TLS failed: Hostname/],
    [`nbd+unix:///?socket=${site.file('secure.sock')}`, /nbds/],
  ])
    await t.throwsAsync(openNbd(t, uri), { message });
});

// 192.0.2.1 is reserved for documentation, so even a broken guard could not listen on it.
test.serial('listening beyond loopback without TLS needs a setting', async (t) => {
  const site = new Site(t);
  writeFileSync(site.file('disk.img'), Buffer.alloc(512));
  for (const section of ['nbd', 'metrics']) {
    const refused = await site.configure(`[${section}]\nlisten = 192.0.2.1:0\n`).run(['daemon']);
    t.regex(refused.stderr, /open to the whole network.*allow_plaintext = on/);
    await site.configure(`[${section}]\nlisten = 192.0.2.1:0\nallow_plaintext = on\n`).start();
    t.regex((await site.daemon.kill('SIGTERM')).stderr, /cannot listen on 192.0.2.1/);
  }
  t.regex((await site.run(['gateway', site.file('disk.img'), '--listen', '192.0.2.1:0'])).stderr, /--allow-plaintext/);
});

function authorityIn(pki) {
  const settings = 'database=index\ndefault_md=sha256\ncertificate=ca-cert.pem\nprivate_key=ca-key.pem';
  writeFileSync(`${pki}/ca.cnf`, `[ca]\ndefault_ca=ours\n[ours]\n${settings}\n`);
  writeFileSync(`${pki}/index`, '');
  return (...args) => succeed(run('openssl', ['ca', '-config', 'ca.cnf', ...args], { cwd: pki }));
}

testWith(['openssl'], 'every list of revoked certificates counts, also for a connected client', async (t) => {
  const { site, pki, port } = await securedDaemon(t);
  const uri = `nbds://localhost:${port}/d?tls-certificates=${clientFolder(site.file('client'), pki, pki)}`;
  const ca = authorityIn(pki);
  const use = (...lists) => {
    writeFileSync(`${pki}/ca-crl.pem`, lists.join(''));
    return site.client.multipathd('reconfigure');
  };
  const empty = await ca('-gencrl', '-crldays', '2');
  await ca('-revoke', 'client-cert.pem');
  const revoking = await ca('-gencrl', '-crldays', '2');
  const connected = await openNbd(t, uri);
  await use(empty);
  await readBytes(connected, 0, 512);
  for (const lists of [
    [empty, revoking],
    [revoking, empty],
  ]) {
    await use(...lists);
    await t.throwsAsync(readBytes(connected, 0, 512), { instanceOf: StackError });
    await t.throwsAsync(openNbd(t, uri), { instanceOf: StackError });
  }
});

testWith(
  ['openssl'],
  'a gateway drops a revoked client at SIGHUP, and outlives a list that it cannot read',
  async (t) => {
    const site = new Site(t);
    const pki = await makeCertificates(site.file('pki'));
    const folder = clientFolder(site.file('client'), pki, pki);
    const gateway = await startUntilReady(t, [
      'gateway',
      site.image('disk.img', MiB),
      '--listen',
      '0',
      '--tls-certificates',
      pki,
    ]);
    const uri = `${/nbds:\/\/\S+/.exec(gateway.stdout)[0]}?tls-certificates=${folder}`;
    const connected = await openNbd(t, uri);
    const use = (list, answer) => {
      writeFileSync(`${pki}/ca-crl.pem`, list);
      process.kill(gateway.pid, 'SIGHUP');
      return eventually(() => answer.test(gateway.stderr));
    };
    await use('nonsense', /stay in use/);
    await readBytes(connected, 0, 512);
    const ca = authorityIn(pki);
    await ca('-revoke', 'client-cert.pem');
    await use(await ca('-gencrl', '-crldays', '2'), /read the certificates again/);
    await t.throwsAsync(readBytes(connected, 0, 512), { instanceOf: StackError });
    await t.throwsAsync(openNbd(t, uri), { instanceOf: StackError });
  },
);

testWith(['openssl', 'nbdkit'], "a path without certificates trusts the system's authorities", async (t) => {
  const site = new Site(t);
  const pki = await makeCertificates(site.file('pki'));
  await site.gateway('gate', '--tls=require', `--tls-certificates=${pki}`, 'memory', '1M');
  const table = `0 8 linear nbds+unix:///?socket=${site.file('gate.sock')} 0`;
  await site.start({ env: { ...process.env, SSL_CERT_FILE: site.file('system.pem') } });
  await t.throwsAsync(site.client.create('d', table), { message: /TLS failed/ });
  writeFileSync(site.file('system.pem'), readFileSync(`${pki}/ca-cert.pem`));
  await t.notThrowsAsync(site.client.create('d', table));
});
