import test from 'ava';
import { endpointFor, withoutSecrets } from '../../../dist/core/transports/index.js';

test('only the secrets of a URI are left out', (t) => {
  for (const uri of ['nbd://host/pool@snap', 'nbd+unix:///a@b?socket=/run/me@home', 'rbd://pool/image@snap', 'a@b.img'])
    t.is(withoutSecrets(uri), uri);
  for (const secret of ['hush hush', 'hush@hush', 'hush:hush', 'hush%20'])
    t.is(withoutSecrets(`iscsi://me:${secret}@host/iqn/1?target_user=a@b`), 'iscsi://host/iqn/1?target_user=a@b');
  for (const parameter of ['target_password=hush hush', 'target%5Fpassword=hush', 'target_password=hush@hush'])
    t.is(withoutSecrets(`iscsi://host/iqn/1?${parameter}&initiator=i`), 'iscsi://host/iqn/1?initiator=i');
});

test('a secret that breaks its URI is refused, and not quoted', (t) => {
  const credentials = ['hush/hush', '12/hush', '12?hush', '12#hush', 'hush@hush/hush', 'hush%zz'];
  for (const uri of [
    ...credentials.map((secret) => `iscsi://me:${secret}@host/iqn/1`),
    ...['hush&hush', 'hush#hush'].map((secret) => `iscsi://host/iqn/1?target_password=${secret}`),
    'iscsi://me:hush',
  ])
    t.notRegex(t.throws(() => endpointFor(uri, '/'), { code: 'EINVAL' }, uri).message, /hush|12/);
});
