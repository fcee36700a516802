/** Long work, with a `yield` wherever its caller may let others have a turn. */
export type Steps<Result> = Generator<undefined, Result, undefined>;

const ITEMS_PER_STEP = 1024;

export function allSteps<Result>(steps: Steps<Result>): Result {
  let step = steps.next();
  while (!step.done) step = steps.next();
  return step.value;
}

/** For items that take well under a microsecond each. */
export function* listInSteps<Item>(length: number, make: (index: number) => Item): Steps<Item[]> {
  const items = new Array<Item>(length);
  for (let index = 0; index < length; index++) {
    items[index] = make(index);
    if (index % ITEMS_PER_STEP === ITEMS_PER_STEP - 1) yield;
  }
  return items;
}
