// Prints the errors and warnings that Khronos' validator finds in some glTF files.
const validator = require("gltf-validator");
const { readFileSync } = require("fs");

const reports = process.argv.slice(2).map((path) => validator.validateBytes(new Uint8Array(readFileSync(path))));
Promise.all(reports).then((all) =>
  console.log(JSON.stringify(all.flatMap((report) => report.issues.messages.filter((each) => each.severity < 2)))),
);
