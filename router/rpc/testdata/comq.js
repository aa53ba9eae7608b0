// Calls the queue NAME, and prints the reply. As a peer it also serves and exchanges events.
// usage: node comq.js NAME ENCODING [peer]
const { connect } = require('comq')
const [name, encoding, peer] = process.argv.slice(2)

connect(process.env.AMQP_URL).then(async (io) => {
  if (peer) {
    await io.reply(`${name}.multiply`, ({ a, b }) => a * b)
    await io.consume(`${name}.from-go`, 'node', (event) => console.log(JSON.stringify(event)))
    await io.emit(`${name}.from-node`, { a: 4, b: 5 }, encoding)
  }
  console.log(JSON.stringify(await io.request(name, { a: 1, b: 2.5 }, encoding)))
})
