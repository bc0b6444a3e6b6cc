# Usage: ruby sender.rb URL CA_FILE TOKEN <BODIES
# Posts each line as GitLab does: once, on a new connection, several at a time.
# Net::HTTP writes the body apart from the head. Prints each line's status or error, in the lines' order.
require "net/http"

url, ca_file, token = URI(ARGV[0]), ARGV[1], ARGV[2]
headers = { "Content-Type" => "application/x-www-form-urlencoded", "X-Gitlab-Event-Streaming-Token" => token }
options = { use_ssl: true, ca_file: ca_file }
bodies = $stdin.binmode.readlines(chomp: true)

senders = bodies.each_slice((bodies.size / 4.0).ceil).map do |share|
  Thread.new do
    share.map do |body|
      # The nil keeps a proxy in the environment out of it.
      Net::HTTP.start(url.host, url.port, nil, **options) { |http| http.post(url.path, body, headers).code }
    rescue StandardError => error
      error.class
    end
  end
end
puts senders.flat_map(&:value)
