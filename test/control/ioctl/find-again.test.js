import test from 'ava';
import { findAgain } from '../../../dist/control/ioctl/codec/find-again.js';

function mapped(minor, name, firstName = name) {
  return { number: `253:${minor}`, kind: 'mapped', size: 512, mapped: { name, firstName, uuid: '' } };
}

test('a device is found again by neither a number nor a name that is now another’s', (t) => {
  const last = mapped(0, 'data');
  const renamed = mapped(0, 'old', 'data');
  const namesake = mapped(1, 'data');
  t.is(findAgain({ disks: [namesake, renamed] }, last), renamed);
  t.is(findAgain({ disks: [namesake], awaited: ['253:0'] }, last), undefined);
  t.is(findAgain({ disks: [mapped(0, 'scratch')] }, last), undefined);
  t.is(findAgain({ disks: [mapped(0, 'scratch'), namesake] }, last), namesake);
});

test('a loop device is not found again until its file is open', (t) => {
  const last = { number: '7:0', kind: 'loop', size: 512, loop: { file: '/image' } };
  t.is(findAgain({ disks: [{ ...last, size: 0 }], awaited: ['7:0'] }, last), undefined);
  t.is(findAgain({ disks: [last], awaited: [] }, last), last);
});
