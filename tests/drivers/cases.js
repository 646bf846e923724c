// The conversation that tests/suite/sessions/drivers.rs has with each JavaScript program.

import { createInterface } from "node:readline";

// Prints the names of the cases, then runs the one that each line of input names.
export async function serve(cases) {
  console.log(Object.keys(cases).join(" "));
  for await (const line of createInterface({ input: process.stdin })) {
    const [name, number] = line.split(" ");
    console.log(JSON.stringify(await cases[name](Number(number))));
  }
}
